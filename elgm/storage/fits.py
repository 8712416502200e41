"""Saving and loading a fitted estimator."""

import os
import warnings
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from elgm.engine.linalg.solvers import best_solver, choose_solver
from elgm.estimators.base import Estimator, publish
from elgm.inference.parallel.workers import one_blas_thread
from elgm.inference.problem import Problem
from elgm.model.binding import Binding
from elgm.model.model import Model, bind
from elgm.storage.archive import check_destination, read_archive, reporting_damage, write_archive
from elgm.storage.catalogue import estimators, is_estimator
from elgm.storage.matching import compile_matching, fingerprint
from elgm.storage.models import decode_model, encode_model, fitted_model
from elgm.storage.posteriors import describe_posterior, restore_posterior, shaped
from elgm.storage.values import Json, NotStorable, Record, decode, encode
from elgm.tables import EDITION, Frames
from elgm.validation import as_seed


def save(fit: Estimator, path: str | os.PathLike[str], *, metadata: Mapping[str, object] | None = None) -> None:
    """Save a fitted estimator, with its model and its training data, to one file.

    The file appears whole or not at all. It replaces an earlier saved fit, but no other file.

    Parameters
    ----------
    fit : Estimator
        One of elgm's, fitted.
    path : str or path
        By convention it ends in `.elgm`.
    metadata : dict, optional
        Your own text, numbers, lists, arrays and tables, which come back as the loaded fit's `metadata_`.

    Warns
    -----
    UserWarning
        If a column that the model does not use holds objects, such as polygons. It is saved empty.
    """
    name, path = type(fit).__name__, Path(path)
    if not is_estimator(type(fit)):
        raise ValueError(f"`fit` must be one of elgm's own estimators, not a {name}. Of a Pipeline, save `fit[-1]`.")
    check_is_fitted(fit)
    check_destination(path)
    arrays: list[np.ndarray] = []
    content = _describe_fit(fit, getattr(fit, "metadata_", {}) if metadata is None else dict(metadata))
    record: Record = {"estimator": name}
    record |= {"content": {key: _encode(key, value, arrays) for key, value in content.items()}}
    model = fitted_model(fit.posterior_.binding.structure)
    try:
        record["model"] = encode_model(model, arrays)
        model = decode_model(record["model"], arrays)
    except NotStorable as part:
        record |= {"model": None, "user_defined": str(part)}
    if not _is_plain(fit.X_fit_):
        stored = {key: decode(record["content"][key], arrays) for key in ("X", "y", "edition", "fingerprint")}
        if not _are_identical(stored["X"], fit.X_fit_):
            _check_round_trip(model, stored)
    write_archive(path, record, arrays)


def load(path: str | os.PathLike[str], *, model: Model | None = None) -> Estimator:
    """Load a fit that `save` wrote, in this release or an earlier one. Nothing is refitted, and the file runs no code.

    Parameters
    ----------
    path : str or path
    model : Model, optional
        Needed if the model has a function, likelihood, prior or effect of your own, which a file cannot hold.

    Returns
    -------
    Estimator
        It gives the same draws, summaries and predictions as the one that was saved.

    Raises
    ------
    ValueError
        If the file is damaged or from a newer format, or if the model is not the one that was fitted.
    """
    path = Path(path)
    record, arrays = read_archive(path)
    with reporting_damage(path):
        content = {key: decode(stored, arrays) for key, stored in record["content"].items()}
        if model is None and record["model"] is not None:
            model = decode_model(record["model"], arrays)
        fit = _unfitted(record["estimator"], content, model)
    if model is None:
        raise ValueError(
            f"The model in {path} uses {record.get('user_defined')}, which a file cannot hold. Build the same model "
            "again, and pass it as `model=`."
        )
    with one_blas_thread(), np.errstate(all="ignore"):
        binding, problem = _compile(model, content, path)
        with reporting_damage(path):
            posterior = restore_posterior(content["posterior"], binding, problem, as_seed(content["seed"]), fit.n_jobs)
            results = {name: value for name, value in content["results"].items() if _is_result(name)}
            publish(fit, posterior, results | {"metadata_": content["metadata"]})
    return fit


def _describe_fit(fit: Estimator, metadata: Record) -> Record:
    binding = fit.posterior_.binding
    settings = {name: value for name, value in fit.get_params(deep=False).items() if name != "model"}
    if not isinstance(fit.random_state, int | None):
        settings["random_state"] = fit.posterior_.seed
    likelihoods = binding.structure.likelihoods
    from_y = [one._as_given(binding.responses[name]) for name, one in likelihoods.items() if one.response is None]
    public = {name: value for name, value in vars(fit).items() if _is_result(name)}
    return {
        "settings": settings,
        "seed": fit.posterior_.seed,
        "X": _storable_tables(binding.tables.data),
        "y": from_y[0] if from_y else None,
        "edition": binding.tables.edition,
        "fingerprint": fingerprint(fit.posterior_),
        "posterior": describe_posterior(fit.posterior_),
        "results": {name: value for name, value in public.items() if name not in ("X_fit_", "metadata_", "posterior_")},
        "metadata": metadata,
    }


def _is_result(name: str) -> bool:
    return name.endswith("_") and not name.startswith("_")


def _encode(key: str, value: object, arrays: list[np.ndarray]) -> Json:
    try:
        return encode(value, arrays)
    except NotStorable as error:
        raise ValueError(f"Cannot save the fit: there is {error} in its {key}. Use text or numbers there.") from None


def _storable_tables(data: Frames, place: str = "") -> Frames:
    if isinstance(data, Mapping):
        return {name: _storable_tables(frame, f" of table {name!r}") for name, frame in data.items()}
    if _is_plain(data):
        return pd.DataFrame(data)
    frame = pd.DataFrame(data).copy()
    for position, (name, values) in enumerate(data.items()):
        try:
            if not isinstance(values.dtype, pd.StringDtype):
                encode(values.reset_index(drop=True), [])
        except NotStorable:
            warnings.warn(f"Column {name!r}{place} holds objects that a file cannot, and is saved empty.", stacklevel=3)
            frame.isetitem(position, np.full(len(frame), np.nan))
    return frame


def _is_plain(data: Frames) -> bool:
    """Whether tables hold only numbers and text, which come back from a file as they were."""
    if isinstance(data, Mapping):
        return all(map(_is_plain, data.values()))
    return all(map(_is_plain_type, {*data.dtypes.tolist(), data.index.dtype, data.columns.dtype}))


def _is_plain_type(kind: object) -> bool:
    if isinstance(kind, pd.CategoricalDtype):
        return _is_plain_type(kind.categories.dtype)
    return isinstance(kind, pd.StringDtype) or (isinstance(kind, np.dtype) and kind.kind in "biuf")


def _are_identical(first: Frames, second: Frames) -> bool:
    """Whether tables came back as they were, with no column of objects, whose types could have changed unseen."""
    if isinstance(first, Mapping):
        return all(_are_identical(frame, second[name]) for name, frame in first.items())
    mixed = (pd.api.types.infer_dtype(values) != "string" for _, values in first.items() if values.dtype == object)
    return first.equals(second) and not any(mixed)


def _check_round_trip(model: Model, content: Record) -> None:
    """The time to learn that a file would not load is while the fit still exists."""
    try:
        with one_blas_thread(), np.errstate(all="ignore"):
            binding = bind(model, content["X"], content["y"], edition=content["edition"])
            compile_matching(binding, best_solver(), content["fingerprint"])
    except ValueError as error:
        raise ValueError(
            f"Cannot save the fit, as it would not load: {str(error).rstrip('.')}. Use text or numbers in its columns."
        ) from None


def _unfitted(name: str, content: Record, model: Model | None) -> Estimator:
    if name not in estimators():
        raise ValueError(f"{name!r} is not an estimator")
    if missing := {"seed", "X", "y", "posterior", "metadata"} - set(content):
        raise ValueError(f"it lacks {sorted(missing)}")
    if content.setdefault("edition", 1) not in range(1, EDITION + 1):
        raise ValueError(f"its edition is {content['edition']!r}, so it may need a newer elgm")
    saved = content["fingerprint"]
    shaped(saved["points"], len(saved["log_density"]), len(saved["names"]))
    content["solver"] = content["results"]["solver_"]
    return estimators()[name](model, **content["settings"])


def _compile(model: Model, content: Record, path: Path) -> tuple[Binding, Problem]:
    """With the fit's own solver, as each turns noise into other draws."""
    solver = content["solver"]
    if solver == "cholmod" and best_solver() != solver:
        solver = best_solver()
        message = (
            f"{path} was fitted with CHOLMOD, which is not installed. The posterior is the same, but not each draw."
        )
        warnings.warn(message, stacklevel=3)
    try:
        binding = bind(model, content["X"], content["y"], edition=content["edition"])
        return binding, compile_matching(binding, choose_solver(solver), content["fingerprint"])
    except ValueError as error:
        fault = str(error).rstrip(".")
    raise ValueError(f"The model does not match the fit in {path}: {fault}. Pass the model that was fitted.")
