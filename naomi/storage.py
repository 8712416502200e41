"""Saving and loading a fit of Naomi."""

import os
from typing import Any

from sklearn.pipeline import Pipeline

import elgm
from naomi.model import SimplifiedModel
from naomi.prepare.transformer import Prepare


def save_fit(fit: Any, path: str | os.PathLike[str]) -> None:
    """Save a fit to one file, with its options and its prepared tables, but not the input files.

    The file appears whole or not at all. It replaces an earlier saved fit, but no other file.

    Parameters
    ----------
    fit : Pipeline or estimator
        A fitted pipeline of `Prepare` and an estimator, or a fitted estimator.
    path : str or path
        By convention it ends in ``.elgm``.
    """
    estimator, pipeline = fit, None
    if isinstance(fit, Pipeline):
        if len(fit) != 2 or type(fit[0]) is not Prepare:
            raise ValueError("Only a pipeline of Prepare and one estimator can be saved. Save its last step, fit[-1].")
        estimator, pipeline = fit[-1], {"steps": list(fit.named_steps), "options": fit[0].get_params()}
    own = {"pipeline": pipeline, "simplified": type(getattr(estimator, "model", None)) is SimplifiedModel}
    elgm.save(estimator, path, metadata=getattr(estimator, "metadata_", {}) | {"naomi": own})


def load_fit(path: str | os.PathLike[str], *, model: elgm.Model | None = None) -> Any:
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
    estimator = elgm.load(path, model=model)
    if "naomi" not in estimator.metadata_:
        raise ValueError(f"{path} was not written by naomi.save_fit. Open it with elgm.load.")
    try:
        own = estimator.metadata_["naomi"]
        if own["simplified"] and model is None:
            # The fit keeps the formulas in the file. This is the model that a new `fit` would use.
            estimator.model = SimplifiedModel()
        if own["pipeline"] is None:
            return estimator
        first, last = own["pipeline"]["steps"]
        return Pipeline([(first, Prepare(**own["pipeline"]["options"])), (last, estimator)])
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path} has options that this release cannot read ({error}). Upgrade elgm.") from error
