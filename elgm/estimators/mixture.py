"""What the estimators built on Laplace approximations share: from weighted nodes to a posterior."""

import numpy as np
from scipy import special

from elgm.engine.arrays import Floats
from elgm.errors import FitError
from elgm.estimators.base import Estimator, Findings
from elgm.inference.laplace.correction import Moments
from elgm.inference.laplace.mixture import Mixture
from elgm.inference.laplace.nodes import Nodes
from elgm.inference.problem import Problem
from elgm.posterior.base import Mode
from elgm.posterior.mixture import MixturePosterior


class MixtureEstimator(Estimator):
    """A subclass places the nodes. `correction` shifts each node's Gaussian from the mode to the mean."""

    correction: bool

    def _check_settings(self, problem: Problem) -> None:
        if not isinstance(self.correction, bool | np.bool_):
            raise ValueError(f"correction must be True or False, not {self.correction!r}.")

    def _mix(
        self, mode: Mode, nodes: Nodes, log_weight: Floats, known: dict[int, Moments] | None = None
    ) -> tuple[MixturePosterior, Findings]:
        """The log weights' total is the evidence. Placing the nodes may have made some of their moments `known`."""
        count, failed, evidence = len(log_weight), len(nodes.failures), float(special.logsumexp(log_weight))
        if not np.isfinite(log_weight).any():
            raise FitError(f"All {count} nodes failed. {nodes.failures[0]}")
        findings = Findings({"n_nodes": count, "failed_nodes": failed}, results={"log_evidence_": evidence})
        if failed:
            message = f"{failed} of {count} nodes failed, and have no weight. The first: {nodes.failures[0]}"
            (findings.faults if failed > 0.05 * count else findings.notes).append(message)
        mixture = Mixture(nodes.theta, nodes.mode, np.exp(log_weight - evidence), bool(self.correction), known or {})
        _note_limited(mode, mixture, findings)
        return MixturePosterior(**vars(mode), mixture=mixture), findings


def _note_limited(mode: Mode, mixture: Mixture, findings: Findings) -> None:
    """Warn if the correction is limited at the heaviest nodes."""
    heaviest = np.argsort(-mixture.weight, kind="stable")[:8]
    moments = mixture.moments(mode.runner, heaviest[mixture.weight[heaviest] > 0]) if mixture.correction else []
    limited = sorted({int(element) for node in moments for element in node.limited})
    findings.diagnostics["limited_corrections"] = len(limited)
    if limited:
        names = ", ".join(mode.problem.latent_names[i] for i in limited[:5]) + ", ..." * (len(limited) > 5)
        findings.notes.append(
            f"The mean correction was too large to trust, and was limited to one standard deviation, for {names} "
            f"({len(limited)} in all). Their posteriors are far from Gaussian, as for a group with no events. "
            "Use a tighter prior, or NUTS."
        )
