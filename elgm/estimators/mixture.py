"""What the estimators built on Laplace approximations share: from weighted nodes to a posterior."""

import numpy as np
from scipy import special

from elgm.engine.arrays import Floats
from elgm.errors import FitError
from elgm.estimators.base import Estimator
from elgm.estimators.findings import Findings
from elgm.estimators.signs import limited_corrections, skewed_blocks, tied_coefficients
from elgm.inference.laplace.correction import Moments
from elgm.inference.laplace.mixture import Mixture
from elgm.inference.laplace.nodes import Nodes
from elgm.inference.laplace.profiles import higher_than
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
        findings.higher = higher_than(mode.optimum, nodes.theta, nodes.log_density)
        heaviest = np.argsort(-mixture.weight, kind="stable")[:8]
        moments = mixture.moments(mode.runner, heaviest[mixture.weight[heaviest] > 0]) if mixture.correction else []
        findings.diagnostics["limited_corrections"], notes = limited_corrections(mode, moments)
        findings.notes += notes
        if moments and not self._is_checked():
            findings.notes += skewed_blocks(mode, mode.problem.to_latent(mixture.mode[heaviest[0]]), moments[0])
        if moments and count == 1:
            findings.notes += tied_coefficients(mode, moments[0])
        return MixturePosterior(**vars(mode), mixture=mixture), findings

    def _is_checked(self) -> bool:
        return False
