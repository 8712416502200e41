"""The methods of an estimator that predict and score."""

import warnings
from collections.abc import Iterable
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from elgm.engine.arrays import Floats
from elgm.likelihoods.ordinal import Ordinal
from elgm.model.model import Model
from elgm.posterior.base import PREDICTION_DRAWS, Posterior
from elgm.posterior.predictive import Predictive
from elgm.tables import Data, Response, Table, Tables
from elgm.validation import Seed, as_seed

EffectNames: TypeAlias = str | Iterable[str] | None


def _has_classes(fit: "Predictor") -> bool:
    likelihoods = list(getattr(fit.model, "likelihoods", []))
    if hasattr(fit, "posterior_"):
        likelihoods = list(fit.posterior_.binding.structure.likelihoods.values())
    if not any(isinstance(one, Ordinal) for one in likelihoods):
        raise AttributeError("Only a model with an Ordinal has classes. For Binomial, `predict` is the probability.")
    return True


class Predictor:
    """The part of `Estimator` that reads a fit at the rows of a table."""

    model: Model
    posterior_: Posterior

    def predict(
        self,
        X: Data | None = None,
        return_std: bool = False,
        *,
        interval: float | None = None,
        expression: str | None = None,
        without: EffectNames = None,
        n_draws: int = PREDICTION_DRAWS,
    ) -> Floats | tuple[Floats, ...]:
        """The posterior mean, in each row, of the likelihood's mean, probability or risk, or of a named expression.

        For `Binomial` this is a probability while y is a count, so a metric such as R squared needs `predict_response`.

        Parameters
        ----------
        X : DataFrame, array or mapping of DataFrames, optional
            By default the training data.
        return_std : bool, default False
            Return the posterior sd after the mean. It leaves out the noise of a new observation, as the limits do.
        interval : float, optional
            A probability, such as 0.95. Return the lower and the upper limits last.
        expression : str, optional
            An entry of the model's `outputs`, an effect, a likelihood, or `<likelihood>.<argument>`.
        without : str or list of str, optional
            Effects to hold at zero, whose columns `X` then need not have. "random" means all but the fixed effects.
        n_draws : int, default 2000
        """
        tails, tables = _tails(return_std, interval), self._tables(X)
        left_out = self.posterior_.binding.structure.effects_named(without)
        return _chosen(self.posterior_.predict(tables, expression, n_draws, tails, left_out), return_std, interval)

    def predict_response(
        self,
        X: Data | None = None,
        return_std: bool = False,
        *,
        interval: float | None = None,
        likelihood: str | None = None,
        without: EffectNames = None,
        n_draws: int = PREDICTION_DRAWS,
    ) -> Floats | tuple[Floats, ...]:
        """The expected value of a new observation in each row, such as a count for `Binomial`.

        The arguments are those of `predict`, but the sd and the interval are a new observation's, with its noise.
        `likelihood` names one of several, by default the first.
        """
        tails, predictive = _tails(return_std, interval), self._predictive(X, likelihood, without)
        draws, rng = self.posterior_.draws(n_draws, averaged=True), self.posterior_.rng(7)
        return _chosen(predictive.summarise(draws, rng, bool(return_std or interval), tails), return_std, interval)

    def sample_response(
        self,
        X: Data | None = None,
        n_draws: int = 1000,
        *,
        likelihood: str | None = None,
        without: EffectNames = None,
        random_state: Seed = None,
    ) -> Floats:
        """New observations from the posterior predictive distribution: a row for each draw, a column for each row.

        The arguments are those of `predict_response`. Without `random_state`, every call gives the same draws.
        """
        seed = None if random_state is None else as_seed(random_state)
        predictive = self._predictive(X, likelihood, without, seed)
        return predictive.sample(self.posterior_.draws(n_draws, seed), self.posterior_.rng(7, seed))

    @available_if(_has_classes)
    def predict_proba(
        self,
        X: Data | None = None,
        *,
        likelihood: str | None = None,
        without: EffectNames = None,
        n_draws: int = PREDICTION_DRAWS,
    ) -> Floats:
        """For an `Ordinal`, by default the first: the probability of each of `classes_`, in a row for each row."""
        predictive = self._predictive(X, self._ordinal(likelihood)[0], without)
        return predictive.class_probabilities(self.posterior_.draws(n_draws, averaged=True))

    @property
    def classes_(self) -> np.ndarray:
        """Those of the first `Ordinal`, from lowest to highest."""
        _has_classes(self)
        return self._ordinal(None)[1]._labels().to_numpy()

    def score(self, X: Data, y: Response = None, sample_weight: ArrayLike | None = None) -> float:
        """The mean over observations of the log posterior predictive density.

        Weights in a Series are matched to the rows by label. `CoxPH` has only a partial likelihood, and warns.
        """
        tables, likelihoods = self._tables(X), self.posterior_.binding.structure.likelihoods
        for name in [name for name, one in likelihoods.items() if not one._independent]:
            if sample_weight is not None:
                raise ValueError(f"The rows of {name!r} are not independent, so they take no sample_weight.")
            warnings.warn(
                f"The rows of {name!r} are not independent, so their score is no predictive density. It is the partial "
                "likelihood of these rows among themselves, which compares models only on the very same rows.",
                stacklevel=2,
            )
        parts = self.posterior_.log_likelihoods(tables, y)
        each = np.concatenate([special.logsumexp(part, axis=0) - np.log(len(part)) for part in parts])
        observed = [tables[one.table] for one in likelihoods.values()]
        return float(np.average(each, weights=None if sample_weight is None else _weights(sample_weight, observed, y)))

    def _new_tables(self, X: Data) -> Tables:
        raise NotImplementedError

    def _tables(self, X: Data | None) -> Tables:
        check_is_fitted(self)
        return self.posterior_.binding.tables if X is None else self._new_tables(X)

    def _predictive(self, X: Data | None, name: str | None, without: EffectNames, seed: Seed = None) -> Predictive:
        tables, structure = self._tables(X), self.posterior_.binding.structure
        if name is not None and name not in structure.likelihoods:
            raise ValueError(f"The model has no likelihood named {name!r}. It has {list(structure.likelihoods)}.")
        name = name or next(iter(structure.likelihoods))
        return Predictive(self.posterior_, name, tables, structure.effects_named(without), seed)

    def _ordinal(self, name: str | None) -> tuple[str, Ordinal]:
        check_is_fitted(self)
        for own, likelihood in self.posterior_.binding.structure.likelihoods.items():
            if isinstance(likelihood, Ordinal) and name in (None, own):
                return own, likelihood
        raise ValueError(f"The model has no Ordinal likelihood named {name!r}.")


def _tails(return_std: bool, interval: float | None) -> list[float]:
    if not isinstance(return_std, bool | np.bool_ | int):
        raise ValueError(f"return_std must be True or False, not a {type(return_std).__name__}. predict takes no y.")
    if interval is not None and not (isinstance(interval, float) and 0 < interval < 1):
        raise ValueError(f"interval must be a probability between 0 and 1, such as 0.95, not {interval!r}.")
    return [0.5 - interval / 2, 0.5 + interval / 2] if interval else []


def _chosen(summaries: Floats, return_std: bool, interval: float | None) -> Floats | tuple[Floats, ...]:
    return (*summaries[: 2 if return_std else 1], *summaries[2:]) if return_std or interval else summaries[0]


def _weights(given: ArrayLike, tables: list[Table], y: Response) -> Floats:
    """In the order of the observations. Weights that are labelled as `y` is go with it, and so by position."""
    labels = tables[0].rows.append([table.rows for table in tables[1:]])
    if np.shape(given) != labels.shape:
        raise ValueError(f"sample_weight must have one value for each of the {len(labels)} observations.")
    if isinstance(given, pd.Series) and tables[0].labelled and not given.index.equals(labels):
        with_y = isinstance(y, pd.Series | pd.DataFrame) and y.index.equals(given.index)
        if not with_y and labels.is_unique and labels.isin(given.index).all():
            given = given.reindex(labels)
        elif not with_y and not given.index.equals(pd.RangeIndex(len(given))):
            warnings.warn("sample_weight is not labelled as the rows of X are, so it goes by position.", stacklevel=3)
    weights = np.asarray(given, dtype=float)
    if not (np.isfinite(weights).all() and (weights >= 0).all() and weights.any()):
        raise ValueError("sample_weight must hold finite numbers, none negative and not all 0.")
    return weights
