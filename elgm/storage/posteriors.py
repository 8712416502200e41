"""What each kind of estimator has learned, in terms of the model's parameters and not of the engine's coordinates."""

import numpy as np

from elgm.engine.arrays import Floats
from elgm.inference.laplace.correction import Moments
from elgm.inference.laplace.mixture import Mixture
from elgm.inference.laplace.optimum import Optimum
from elgm.inference.mcmc.convergence import Convergence
from elgm.inference.problem import Problem
from elgm.model.binding import Binding
from elgm.posterior.base import Mode, Posterior
from elgm.posterior.chains import ChainPosterior
from elgm.posterior.mixture import MixturePosterior
from elgm.storage.values import Record


def describe_posterior(posterior: Posterior) -> Record:
    optimum = posterior.optimum
    record = {
        "hyperparameters": optimum.theta,
        **_describe_modes(posterior.problem, optimum.mode),
        "log_density": optimum.log_density,
        "gradient": optimum.gradient,
        "curvature": optimum.curvature,
        "covariance": optimum.covariance,
        "converged": optimum.converged,
        "verdict": optimum.verdict,
        "n_iterations": optimum.n_iterations,
    }
    if isinstance(posterior, MixturePosterior):
        return {"optimum": record, "nodes": _describe_nodes(posterior)}
    assert isinstance(posterior, ChainPosterior)
    chains = {"draws": posterior.chains, "statistics": posterior.statistics, **posterior.convergence._asdict()}
    return {"optimum": record, "chains": chains}


def restore_posterior(record: Record, binding: Binding, problem: Problem, seed: int, n_jobs: int | None) -> Posterior:
    """What `describe_posterior` found, for the same model compiled again."""
    optimum, size = record["optimum"], problem.n_hyper
    found = Optimum(
        theta=shaped(optimum["hyperparameters"], size),
        mode=_restore_modes(problem, optimum),
        log_density=float(optimum["log_density"]),
        gradient=shaped(optimum["gradient"], size),
        curvature=shaped(optimum["curvature"], size, size),
        covariance=shaped(optimum["covariance"], size, size),
        converged=optimum["converged"],
        verdict=optimum["verdict"],
        n_iterations=optimum["n_iterations"],
    )
    mode = Mode(binding, problem, found, seed, n_jobs)
    return _restore_nodes(mode, record["nodes"]) if "nodes" in record else _restore_chains(mode, record["chains"])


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


def _describe_nodes(posterior: MixturePosterior) -> Record:
    problem, mixture, known = posterior.problem, posterior.mixture, posterior.mixture.known
    shape = len(known), problem.n_latent
    return {
        "hyperparameters": mixture.theta,
        **_describe_modes(problem, mixture.mode),
        "weight": mixture.weight,
        "correction": mixture.correction,
        "tilt": np.array(mixture.tilt) if np.any(mixture.tilt) else np.zeros(problem.n_hyper),
        "marginals": posterior.hyper_tables,
        "moments": {
            "node": list(known),
            "mean": np.reshape([moments.mean for moments in known.values()], shape),
            "variance": np.reshape([moments.variance for moments in known.values()], shape),
            "limited": [moments.limited.tolist() for moments in known.values()],
            "ridge_offsets": np.reshape(
                [m.ridge_offset for m in known.values()], (len(known), _n_ridges(problem, mixture))
            ),
        },
    }


def _restore_nodes(mode: Mode, record: Record) -> MixturePosterior:
    problem, count, known = mode.problem, len(record["weight"]), record["moments"]
    mixture = Mixture(
        theta=shaped(record["hyperparameters"], count, problem.n_hyper),
        mode=_restore_modes(problem, record, count),
        weight=shaped(record["weight"], count),
        correction=record["correction"],
        tilt=np.broadcast_to(np.asarray(record.get("tilt", 0.0), dtype=np.float64), (count, problem.n_hyper)),
    )
    means, variances = (shaped(known[key], len(known["node"]), problem.n_latent) for key in ("mean", "variance"))
    n_ridges = _n_ridges(problem, mixture)
    if n_ridges and "ridge_offsets" not in known:
        # Format 1 has those of normal likelihoods alone. The same moments are found again when they are needed.
        return MixturePosterior(**vars(mode), mixture=mixture, hyper_tables=record["marginals"])
    offsets = shaped(known["ridge_offsets"], len(means), n_ridges) if n_ridges else np.zeros((len(means), 0))
    for node, mean, variance, limited, offset in zip(
        known["node"], means, variances, known["limited"], offsets, strict=True
    ):
        mixture.known[node] = Moments(mean, variance, np.array(limited, dtype=np.int64), offset)
    return MixturePosterior(**vars(mode), mixture=mixture, hyper_tables=record["marginals"])


def _n_ridges(problem: Problem, mixture: Mixture) -> int:
    return len(problem.ridge_means.output_constant) if mixture.correction else 0


def _restore_chains(mode: Mode, record: Record) -> ChainPosterior:
    size = mode.problem.n_latent + mode.problem.n_hyper
    chains = shaped(record["draws"], *record["draws"].shape[:2], size)
    convergence = Convergence(*(shaped(record[key], size) for key in Convergence._fields))
    return ChainPosterior(**vars(mode), chains=chains, statistics=record["statistics"], convergence=convergence)
