"""How marginals, diagnostics and plots read a fitted estimator."""

from collections.abc import Sequence
from difflib import get_close_matches
from typing import Any

import numpy as np
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from elgm.engine.functions import Floats
from elgm.engine.rows import Ints
from elgm.errors import FitError
from elgm.estimators.base import Estimator
from elgm.estimators.mixture import MixtureEstimator
from elgm.inference.mixture import Mixture
from elgm.inference.nodes import ModeGuess, evaluate_nodes

Names = str | Sequence[str] | None

_NODES_FROM_CHAINS = 400


def fitted(fit: Any, argument: str = "fit", or_else: str = "") -> Estimator:
    """The estimator itself, or the one that ends a pipeline."""
    estimator = fit[-1] if isinstance(fit, Pipeline) else fit
    if not isinstance(estimator, Estimator):
        raise ValueError(f"{argument} must be {or_else}a fitted estimator, not {type(fit).__name__}.")
    check_is_fitted(estimator)
    return estimator


def chains_of(fit: Any) -> Floats | None:
    """A sampler's unconstrained draws, by chain, iteration and parameter. Other estimators have none."""
    return getattr(fit, "_chains", None)


def hyperparameter_draws(fit: Any) -> Floats:
    """Those of all a sampler's chains, a row for each."""
    return np.vstack(fit._chains[..., fit._problem.n_latent :])


def mixture_of(fit: Estimator) -> Mixture:
    """The fit's nodes. A sampler's are some of its draws of the hyperparameters."""
    if isinstance(fit, MixtureEstimator):
        return fit._mixture
    theta = evenly(hyperparameter_draws(fit), _NODES_FROM_CHAINS)
    guess = ModeGuess(fit._optimum.mode, np.zeros((0, fit._problem.n_latent)))
    nodes = evaluate_nodes(fit._runner, theta, guess, np.zeros((len(theta), 0)), False, "Finding modes")
    if len(nodes.failures) > 0.05 * len(theta):
        raise FitError(f"{len(nodes.failures)} of {len(theta)} nodes failed. The first: {nodes.failures[0]}")
    usable = np.isfinite(nodes.log_density)
    return Mixture(theta, nodes.mode, usable / usable.sum(), True)


def evenly(rows: Floats, most: int) -> Floats:
    return rows if len(rows) <= most else rows[np.linspace(0, len(rows) - 1, most).astype(int)]


def block_of(name: Any) -> str:
    """`herd` for `herd[3]`."""
    return str(name).partition("[")[0]


def select(names: Names, known: Sequence[str], what: str) -> Ints:
    """The positions of these names, each of which may also be a block's. None means all."""
    if names is None:
        return np.arange(len(known))
    places: dict[str, list[int]] = {}
    for place, name in enumerate(known):
        places.setdefault(block_of(name), []).append(place)
    places |= {name: [place] for place, name in enumerate(known)}
    wanted = [names] if isinstance(names, str) else list(names)
    if not wanted:
        raise ValueError("names is empty. Give at least one name, or None for all.")
    for name in wanted:
        if name not in places:
            choices = get_close_matches(str(name), list(map(str, places)), 5, cutoff=0.0)
            raise ValueError(f"There is no {what} {name!r}. The nearest names are {choices}.")
    return np.array(list(dict.fromkeys(place for name in wanted for place in places[name])))
