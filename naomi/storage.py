"""Saving and loading a fit of Naomi."""

import os
from collections.abc import Sequence

from sklearn.base import BaseEstimator

import elgm
from naomi.model import FullModel, SimplifiedModel
from naomi.prepare.transformer import Prepare

_MODELS = {"simplified": SimplifiedModel, "full": FullModel}


def save_fit(fit: BaseEstimator, path: str | os.PathLike[str]) -> None:
    """Save a fit to one file, with its options and its prepared tables, but not the input files.

    The file appears whole or not at all. It replaces an earlier saved fit, but no other file.

    Parameters
    ----------
    fit : Pipeline or estimator
        A fitted pipeline of `Prepare` and an estimator, or a fitted estimator.
    path : str or path
        By convention it ends in ``.elgm``.
    """
    if not hasattr(fit, "steps"):
        save_steps(fit, path)
    elif len(fit) == 2 and type(fit[0]) is Prepare:
        save_steps(fit[-1], path, fit[0], list(fit.named_steps))
    else:
        raise ValueError("Only a pipeline of Prepare and one estimator can be saved. Save its last step, fit[-1].")


def save_steps(
    estimator: elgm.Estimator, path: str | os.PathLike[str], prepare: Prepare | None = None, names: Sequence[str] = ()
) -> None:
    """With `prepare`, the file loads as a pipeline. Saving needs none, which spares the command a slow import."""
    steps = list(names or ["prepare", type(estimator).__name__.lower()])
    pipeline = None if prepare is None else {"steps": steps, "options": prepare.get_params()}
    kind = type(getattr(estimator, "model", None))
    own = {"pipeline": pipeline} | {name: kind is model for name, model in _MODELS.items()}
    elgm.save(estimator, path, metadata=getattr(estimator, "metadata_", {}) | {"naomi": own})


def load_fit(path: str | os.PathLike[str], *, model: elgm.Model | None = None) -> BaseEstimator:
    """Load a fit that `save_fit` wrote, in this release or an earlier one. Nothing is refitted.

    Parameters
    ----------
    path : str or path
    model : Model, optional
        Needed only for a model with parts of your own, as for `elgm.load`.

    Returns
    -------
    Pipeline or estimator
        Whichever was saved. It gives the same draws and indicators.

    Raises
    ------
    ValueError
        If the file is damaged, is from a newer format, or was not written by `save_fit`.
    """
    from sklearn.pipeline import Pipeline

    estimator = elgm.load(path, model=model)
    if "naomi" not in estimator.metadata_:
        raise ValueError(f"{path} was not written by naomi.save_fit. Open it with elgm.load.")
    try:
        own = estimator.metadata_["naomi"]
        for name, kind in _MODELS.items():
            if own.get(name) and model is None:
                # The fit keeps the formulas in the file. This is the model that a new `fit` would use.
                estimator.model = kind()
        if own["pipeline"] is None:
            return estimator
        first, last = own["pipeline"]["steps"]
        return Pipeline([(first, Prepare(**own["pipeline"]["options"])), (last, estimator)])
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path} has options that this release cannot read ({error}). Upgrade elgm.") from error
