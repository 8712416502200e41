"""What each kind of estimator has learned, in terms of the model's parameters and not of the engine's coordinates."""

from typing import Any

import numpy as np

from elgm.engine.functions import Floats
from elgm.estimators.mixture import MixtureEstimator
from elgm.inference.correction import Moments
from elgm.inference.mixture import Mixture
from elgm.inference.optimum import Optimum
from elgm.inference.problem import Problem

Record = dict[str, Any]


def describe_posterior(fit: Any) -> Record:
    optimum = fit._optimum
    record = {
        "hyperparameters": optimum.theta,
        **_describe_modes(fit._problem, optimum.mode),
        "log_density": optimum.log_density,
        "gradient": optimum.gradient,
        "curvature": optimum.curvature,
        "covariance": optimum.covariance,
        "converged": optimum.converged,
        "verdict": optimum.verdict,
        "n_iterations": optimum.n_iterations,
    }
    if isinstance(fit, MixtureEstimator):
        return {"optimum": record, "nodes": _describe_nodes(fit)}
    mixing = {"ess": fit._ess, "tail_ess": fit._tail_ess, "rhat": fit._rhat}
    return {"optimum": record, "chains": {"draws": fit._chains, "statistics": fit._sample_stats, **mixing}}


def restore_posterior(fit: Any, record: Record) -> None:
    """Give an estimator that is set up, but not fitted, what `describe_posterior` found."""
    optimum, size = record["optimum"], fit._problem.n_hyper
    fit._optimum = Optimum(
        theta=shaped(optimum["hyperparameters"], size),
        mode=_restore_modes(fit._problem, optimum),
        log_density=float(optimum["log_density"]),
        gradient=shaped(optimum["gradient"], size),
        curvature=shaped(optimum["curvature"], size, size),
        covariance=shaped(optimum["covariance"], size, size),
        converged=optimum["converged"],
        verdict=optimum["verdict"],
        n_iterations=optimum["n_iterations"],
    )
    if isinstance(fit, MixtureEstimator):
        _restore_nodes(fit, record["nodes"])
    else:
        _restore_chains(fit, record["chains"])


def shaped(values: np.ndarray, *shape: int) -> Floats:
    """Kernels do not check their bounds, so nothing from a file reaches them in the wrong shape."""
    if values.shape != shape:
        raise ValueError(f"an array has the shape {values.shape}, where {shape} is needed")
    return np.asarray(values, dtype=np.float64)


def _describe_modes(problem: Problem, coordinates: Floats) -> Record:
    """`rounding` is what the trip to latent values and back loses, about 1e-16. With it, draws repeat to the bit."""
    latent = problem.to_latent(coordinates)
    return {"latent": latent, "rounding": coordinates - problem.to_coordinates(latent)}


def _restore_modes(problem: Problem, record: Record, *rows: int) -> Floats:
    latent, rounding = (shaped(record[key], *rows, problem.n_latent) for key in ("latent", "rounding"))
    return np.ascontiguousarray(problem.to_coordinates(latent) + rounding)


def _describe_nodes(fit: MixtureEstimator) -> Record:
    mixture, known = fit._mixture, fit._mixture._moments
    shape = len(known), fit._problem.n_latent
    return {
        "hyperparameters": mixture.theta,
        **_describe_modes(fit._problem, mixture.mode),
        "weight": mixture.weight,
        "correction": mixture.correction,
        "marginals": fit._hyper_tables,
        "moments": {
            "node": list(known),
            "mean": np.reshape([moments.mean for moments in known.values()], shape),
            "variance": np.reshape([moments.variance for moments in known.values()], shape),
            "limited": [moments.limited.tolist() for moments in known.values()],
            "ridge_offset": np.reshape([m.ridge_offset for m in known.values()], (len(known), _n_ridges(fit))),
        },
    }


def _restore_nodes(fit: MixtureEstimator, record: Record) -> None:
    problem, count, known = fit._problem, len(record["weight"]), record["moments"]
    fit._mixture = Mixture(
        theta=shaped(record["hyperparameters"], count, problem.n_hyper),
        mode=_restore_modes(problem, record, count),
        weight=shaped(record["weight"], count),
        correction=record["correction"],
    )
    means, variances = (shaped(known[key], len(known["node"]), problem.n_latent) for key in ("mean", "variance"))
    n_ridges = _n_ridges(fit)
    offsets = shaped(known["ridge_offset"], len(means), n_ridges) if n_ridges else np.zeros((len(means), 0))
    for node, mean, variance, limited, offset in zip(
        known["node"], means, variances, known["limited"], offsets, strict=True
    ):
        fit._mixture._moments[node] = Moments(mean, variance, np.array(limited, dtype=np.int64), offset)
    fit._hyper_tables = record["marginals"]


def _n_ridges(fit: MixtureEstimator) -> int:
    return len(fit._problem.ridge_means.output_constant) if fit._mixture.correction else 0


def _restore_chains(fit: Any, record: Record) -> None:
    size = fit._problem.n_latent + fit._problem.n_hyper
    fit._chains = shaped(record["draws"], *record["draws"].shape[:2], size)
    fit._sample_stats = record["statistics"]
    fit._ess, fit._tail_ess, fit._rhat = (shaped(record[key], size) for key in ("ess", "tail_ess", "rhat"))
