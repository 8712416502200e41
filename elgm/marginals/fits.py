"""How marginals, diagnostics and plots read a fitted estimator."""

from collections.abc import Hashable, Sequence
from difflib import get_close_matches
from typing import TypeAlias

import numpy as np
import pandas as pd
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from elgm.engine.arrays import Ints
from elgm.estimators.base import Estimator
from elgm.posterior.base import Posterior

Names = str | Sequence[str] | None
Fit: TypeAlias = Estimator | Pipeline
FitOrTable: TypeAlias = Fit | pd.DataFrame


def fitted(fit: Fit, argument: str = "fit", or_else: str = "") -> Estimator:
    """The estimator itself, or the one that ends a pipeline."""
    estimator = fit[-1] if isinstance(fit, Pipeline) else fit
    if not isinstance(estimator, Estimator):
        raise ValueError(f"{argument} must be {or_else}a fitted estimator, not {type(fit).__name__}.")
    check_is_fitted(estimator)
    return estimator


def posterior_of(fit: Fit) -> Posterior:
    return fit if isinstance(fit, Posterior) else fitted(fit).posterior_


def block_of(name: Hashable) -> str:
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
