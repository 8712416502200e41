"""What all estimators share: fitting the mode, and the methods that read a fit."""

import warnings
from collections.abc import Iterator
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import special
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.exceptions import ConvergenceWarning, DataConversionWarning
from sklearn.utils.validation import check_is_fitted

from elgm.engine.functions import Floats
from elgm.engine.solvers import choose_solver
from elgm.estimators.fixed_effects import judge_fixed_effects
from elgm.inference.optimum import find_optimum
from elgm.inference.parallel import Runner, one_blas_thread
from elgm.model.binding import read_responses
from elgm.model.compilation import compile_with_ranges
from elgm.model.evaluation import Evaluator, NamedEvaluators
from elgm.model.model import Model
from elgm.tables import Tables
from elgm.validation import as_seed, check_count

_PREDICTION_DRAWS = 2000
_VALUES_PER_CHUNK = 20_000_000


class Estimator(RegressorMixin, BaseEstimator):
    """Base class of the estimators, each of which takes these parameters and has these results.

    Parameters
    ----------
    model : Model
    max_iter : int, default 500
        The most steps in the search for the hyperparameters' mode.
    tol : float, default 1e-4
        The search ends this close to the mode, in posterior standard deviations.
    start : dict, optional
        Natural values of hyperparameters, by name, from which to search.
    solver : {"auto", "cholmod", "scipy"}
    n_jobs : int, optional
        Workers, as in joblib: -1 means all cores. Results do not depend on it.
    random_state : int or numpy generator, optional
        Governs the fit and every later draw. The two solvers give different draws for one seed.

    Attributes
    ----------
    hyperparameters_ : Series
        The mode, on the natural scale.
    log_laplace_ : float
        The log of the Laplace approximation to p(y, theta) at that mode.
    log_evidence_ : float
        The estimate of log p(y). NUTS has none.
    converged_ : bool
    verdict_ : str
        Why the fit has or has not converged, with any weak directions.
    warnings_ : list of str
        Every warning that the fit raised.
    diagnostics_ : dict
        The method's own figures, such as the number of nodes or the effective sample size.
    solver_ : str
    n_iter_ : int
        Steps of the search for the mode. One that ends where it began counts as 1.
    X_fit_ : DataFrame or dict of DataFrames
        A copy of the training data.
    """

    def __init__(
        self,
        model: Model,
        *,
        max_iter: int = 500,
        tol: float = 1e-4,
        start: Any = None,
        solver: str = "auto",
        n_jobs: int | None = None,
        random_state: Any = None,
    ) -> None:
        self.model = model
        self.max_iter = max_iter
        self.tol = tol
        self.start = start
        self.solver = solver
        self.n_jobs = n_jobs
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit the model to a DataFrame, an array or a mapping of DataFrames."""
        for name in [name for name in vars(self) if name.endswith("_")]:
            delattr(self, name)
        if isinstance(y, np.ndarray) and y.shape[1:] == (1,):
            message = "A column-vector y was passed when a 1d array was expected. Pass y.ravel() instead."
            warnings.warn(message, DataConversionWarning, stacklevel=2)
        with one_blas_thread(), np.errstate(all="ignore"):
            self._set_up(X, y)
            self._check_settings()
            self._optimum = find_optimum(self._runner, self._start(), self.max_iter, self.tol)
            self._ranges.check(np.concatenate([self._optimum.mode, self._optimum.theta]))
            self._problems, self._notes = judge_fixed_effects(self._binding, self._problem, self._optimum)
            diagnostics = self._fit_posterior()
        self._publish(diagnostics)
        for message in self.warnings_:
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        return self

    def sample(self, n_draws: int = 1000, *, scale: str = "natural", random_state: Any = None) -> pd.DataFrame:
        """Posterior draws: a row for each, and a column for each latent value and hyperparameter.

        `scale` is "natural" or "unconstrained". Without `random_state`, every call gives the same draws.
        """
        check_is_fitted(self)
        self._binding.parameters.names(scale)
        return self._binding.parameters.to_frame(self._draws(n_draws, random_state), scale)

    def summary(self, *, scale: str = "natural") -> pd.DataFrame:
        """Each parameter's `kind`, `mode`, `mean`, `sd` and 95% interval (`lower`, `upper`)."""
        check_is_fitted(self)
        parameters = self._binding.parameters
        names = parameters.names(scale)
        with one_blas_thread():
            columns = self._summarise(scale)
        kind = np.where(np.arange(len(names)) < parameters.n_latent, "latent", "hyper")
        mode = parameters.to_frame(self._joint_mode()[None], scale).to_numpy()[0]
        return pd.DataFrame({"kind": kind, "mode": mode, **columns}, index=names)

    def evaluate(self, draws: pd.DataFrame | pd.Series, name: str | None = None, X: Any = None) -> Floats:
        """A named expression at each row of `draws`, in each row of its table. `X` defaults to the training data."""
        check_is_fitted(self)
        if X is None:
            evaluator = self._evaluators[name]
        else:
            evaluator = Evaluator.of_expression(self._binding, self._new_tables(X), name)
        return evaluator(self._binding.parameters.from_frame(draws), self._rng())["value"]

    def predict(
        self,
        X: Any = None,
        return_std: bool = False,
        *,
        interval: float | None = None,
        expression: str | None = None,
        n_draws: int = _PREDICTION_DRAWS,
    ) -> Any:
        """The posterior mean of the likelihood's mean or probability, or of a named expression, in each row.

        With `return_std` the posterior sd follows it, and with `interval` (such as 0.95) the lower and the upper
        limits follow those. They describe the expression, and leave out the noise of a new observation.
        """
        check_is_fitted(self)
        if not isinstance(return_std, bool | np.bool_ | int):
            raise ValueError(
                f"return_std must be True or False, not a {type(return_std).__name__}. predict takes no y."
            )
        if interval is not None and not (isinstance(interval, float) and 0 < interval < 1):
            raise ValueError(f"interval must be a probability between 0 and 1, such as 0.95, not {interval!r}.")
        tables = self._binding.tables if X is None else self._new_tables(X)
        evaluator = Evaluator.of_expression(self._binding, tables, expression)
        parts: list[list[Floats]] = []
        for values in evaluator.by_columns(self._draws(n_draws, None, averaged=True), self._rng(), _VALUES_PER_CHUNK):
            finite = np.isfinite(values).all(axis=0)
            if not finite.all():
                rows = tables[self._binding.structure.output(expression).table].frame.index.tolist()
                raise ValueError(
                    f"In row {rows[sum(len(part[0]) for part in parts) + finite.argmin()]!r}, some draws of "
                    f"{expression or 'the mean'} are not finite. Look for an extreme covariate, or a log of zero."
                )
            spread = [values.std(axis=0)] if return_std else []
            limits = list(np.quantile(values, [0.5 - interval / 2, 0.5 + interval / 2], axis=0)) if interval else []
            parts.append([values.mean(axis=0), *spread, *limits])
        results = tuple(np.concatenate(columns) for columns in zip(*parts, strict=True))
        return results if len(results) > 1 else results[0]

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The mean over observations of the log posterior predictive density."""
        check_is_fitted(self)
        densities = [special.logsumexp(part, axis=0) - np.log(len(part)) for part in self._log_likelihoods(X, y)]
        each = np.concatenate(densities)
        if sample_weight is not None and np.shape(sample_weight) != each.shape:
            raise ValueError(f"sample_weight must have one value for each of the {len(each)} observations.")
        return float(np.average(each, weights=sample_weight))

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "converged_")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = True  # The score is a log density, so thresholds for R squared do not apply.
        return tags

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        return {**state, "_last_draws": {}} if "_last_draws" in state else state

    def _check_settings(self) -> None:
        """Refuse settings that cannot work for the compiled problem, before any time is spent."""

    def _fit_posterior(self) -> dict[str, Any]:
        """Go on from the mode, and return the diagnostics. Warn in `_notes`, or deny convergence in `_problems`."""
        raise NotImplementedError

    def _sample(self, n_draws: int, seed: int) -> Floats:
        raise NotImplementedError

    def _sample_for_averages(self, n_draws: int, seed: int) -> Floats:
        """Draws that need not be independent."""
        return self._sample(n_draws, seed)

    def _summarise(self, scale: str) -> dict[str, Floats]:
        raise NotImplementedError

    @property
    def _runner(self) -> Runner:
        return Runner(self._problem, self.n_jobs)

    def _set_up(self, X: Any, y: Any) -> None:
        if not isinstance(self.model, Model):
            raise ValueError(f"model must be a Model, as in Model(Poisson(exp(eta))), not {self.model!r:.200}.")
        check_count("max_iter", self.max_iter)
        if not (isinstance(self.tol, int | float) and self.tol > 0):
            raise ValueError(f"tol must be a positive number, not {self.tol!r}.")
        if self.n_jobs is not None and (not isinstance(self.n_jobs, int | np.integer) or self.n_jobs == 0):
            raise ValueError(f"n_jobs must be a number of workers, -1 for all cores, or None, not {self.n_jobs!r}.")
        self._seed = as_seed(self.random_state)
        self._binding = self.model._bind(X, y)
        self._problem, self._ranges = compile_with_ranges(self._binding, choose_solver(self.solver))
        self._evaluators = NamedEvaluators(self._binding)
        self._last_draws: dict[tuple[int, int, bool], Floats] = {}

    def _start(self) -> Floats:
        start = self._problem.start.copy()
        for column, value in self._binding.parameters.unconstrain({} if self.start is None else self.start).items():
            start[column] = value
        return start

    def _publish(self, diagnostics: dict[str, Any]) -> None:
        optimum, parameters = self._optimum, self._binding.parameters
        self.X_fit_ = self._binding.tables.data
        if isinstance(self.X_fit_, pd.DataFrame):
            self.n_features_in_ = self.X_fit_.shape[1]
            if all(isinstance(column, str) for column in self.X_fit_.columns):
                self.feature_names_in_ = self.X_fit_.columns.to_numpy(dtype=object)
        self.hyperparameters_ = parameters.to_frame(self._joint_mode()[None], "natural").iloc[0, parameters.n_latent :]
        self.hyperparameters_.name = None
        self.log_laplace_ = float(optimum.log_density)
        self.solver_ = self._problem.objective.analysis.solver
        self.n_iter_ = max(optimum.n_iterations, 1)
        self.diagnostics_ = diagnostics
        faults = ([] if optimum.converged else [optimum.verdict]) + self._problems
        self.verdict_ = " ".join(faults) or optimum.verdict
        self.warnings_ = faults + self._notes
        self.converged_ = not faults

    def _joint_mode(self) -> Floats:
        return np.concatenate([self._problem.to_latent(self._optimum.mode), self._optimum.theta])

    def _rng(self) -> np.random.Generator:
        return np.random.default_rng([self._seed, 2])

    def _draws(self, n_draws: int, random_state: Any, averaged: bool = False) -> Floats:
        """Rows of unconstrained parameters. The last set is kept, as `predict` and `score` ask for it again."""
        count, seed = check_count("n_draws", n_draws), self._seed if random_state is None else as_seed(random_state)
        draws = self._last_draws.get((count, seed, averaged))
        if draws is None:
            self._last_draws.clear()
            draws = (self._sample_for_averages if averaged else self._sample)(count, seed)
            self._last_draws[count, seed, averaged] = draws
        return draws

    def _new_tables(self, X: Any) -> Tables:
        tables, fitted = Tables(X), self.X_fit_
        if (
            isinstance(fitted, pd.DataFrame)
            and not isinstance(X, pd.DataFrame)
            and isinstance(tables.data, pd.DataFrame)
        ):
            unnamed = isinstance(tables.data.columns, pd.RangeIndex)
            if unnamed and tables.data.shape[1] != fitted.shape[1]:
                raise ValueError(
                    f"X has {tables.data.shape[1]} features, but {type(self).__name__} is expecting "
                    f"{fitted.shape[1]} features as input."
                )
            return Tables(tables.data.set_axis(fitted.columns, axis=1)) if unnamed else tables
        return tables

    def _log_likelihoods(self, X: Any, y: Any) -> Iterator[Floats]:
        tables, draws = self._new_tables(X), self._draws(_PREDICTION_DRAWS, None, averaged=True)
        for name, response in read_responses(self._binding.structure, tables, y).items():
            evaluator = Evaluator.of_log_likelihood(self._binding, tables, name, response)
            yield from evaluator.by_columns(draws, self._rng(), _VALUES_PER_CHUNK)
