"""What all estimators share: fitting the mode, and the methods that read a fit."""

import warnings
from collections.abc import Mapping
from typing import Self, overload

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.exceptions import ConvergenceWarning, DataConversionWarning
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from elgm.engine.arrays import Floats
from elgm.engine.linalg.solvers import choose_solver
from elgm.estimators.findings import Findings
from elgm.estimators.fixed_effects import at_corners, judge_fixed_effects
from elgm.estimators.low_rank import judge_low_rank
from elgm.estimators.prediction import Predictor
from elgm.estimators.restarts import fit_from_highest
from elgm.inference.laplace.optimum import find_optimum
from elgm.inference.parallel.runner import Runner
from elgm.inference.parallel.workers import one_blas_thread
from elgm.inference.problem import Problem
from elgm.model.compilation import compile_with_ranges
from elgm.model.evaluation import Positions
from elgm.model.links import missing_links
from elgm.model.model import Model, bind
from elgm.posterior.base import Mode, Posterior
from elgm.posterior.check import Check
from elgm.posterior.mixture import MixturePosterior
from elgm.tables import Data, Response, Tables
from elgm.validation import Seed, as_seed, check_count


class Estimator(Predictor, RegressorMixin, BaseEstimator):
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
    posterior_ : Posterior
        What the fit knows.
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

    posterior_: Posterior

    def __init__(
        self,
        model: Model,
        *,
        max_iter: int = 500,
        tol: float = 1e-4,
        start: Mapping[str, float] | None = None,
        solver: str = "auto",
        n_jobs: int | None = None,
        random_state: Seed = None,
    ) -> None:
        self.model = model
        self.max_iter = max_iter
        self.tol = tol
        self.start = start
        self.solver = solver
        self.n_jobs = n_jobs
        self.random_state = random_state

    def fit(self, X: Data, y: Response = None) -> Self:
        """Fit the model to a DataFrame, an array or a mapping of DataFrames."""
        for name in [name for name in vars(self) if name.endswith("_")]:
            delattr(self, name)
        if isinstance(y, np.ndarray) and y.shape[1:] == (1,):
            message = "A column-vector y was passed when a 1d array was expected. Pass y.ravel() instead."
            warnings.warn(message, DataConversionWarning, stacklevel=2)
        with one_blas_thread(), np.errstate(all="ignore"):
            posterior, findings = fit_from_highest(self._find_mode(X, y), self._fit_posterior, self.max_iter, self.tol)
            faults, notes = judge_fixed_effects(posterior)
            notes += judge_low_rank(posterior)
        optimum = posterior.optimum
        faults = ([] if optimum.converged else [optimum.verdict]) + faults + findings.faults
        doubts = faults + notes + at_corners(posterior) + findings.notes + findings.doubts
        results = {
            "diagnostics_": findings.diagnostics,
            "verdict_": " ".join(faults) or findings.verdict or optimum.verdict,
            "warnings_": missing_links(posterior.binding.structure) + doubts,
            "converged_": not faults,
        }
        publish(self, posterior, results | findings.results)
        for message in doubts:
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        return self

    def sample(self, n_draws: int = 1000, *, scale: str = "natural", random_state: Seed = None) -> pd.DataFrame:
        """Posterior draws: a row for each, and a column for each latent value and hyperparameter.

        `scale` is "natural" or "unconstrained". Without `random_state`, every call gives the same draws. A sampler's
        are spaced evenly along its chains, in random order. If those hold too few, draws repeat, with a warning.
        """
        check_is_fitted(self)
        return self.posterior_.sample(n_draws, scale=scale, random_state=random_state)

    def summary(self, *, scale: str = "natural") -> pd.DataFrame:
        """Each parameter's `kind`, `mode`, `mean`, `sd` and 95% interval (`lower`, `upper`).

        A sampler adds the bulk `ess` and `rhat`, and describes its whole chains.
        """
        check_is_fitted(self)
        return self.posterior_.summary(scale=scale)

    def check(self, *, random_state: Seed = None) -> Check:
        """Test the fit against the exact density. The result says how far off it is, and warns if that is too far.

        It judges the Laplace approximation at the fit's own nodes. It does not count the uncertainty that is left out
        by holding hyperparameters fixed. A sampler's draws need no such test, so its result is that of `converged_`.
        """
        check_is_fitted(self)
        if not isinstance(self.posterior_, MixturePosterior):
            return Check(self.converged_, f"The draws are from the exact density. {self.verdict_}")
        check = self.posterior_.check(random_state)
        if not check.passed:
            warnings.warn(check.verdict, ConvergenceWarning, stacklevel=2)
        return check

    @overload
    def evaluate(
        self, draws: pd.DataFrame | pd.Series, name: str | None = None, X: Data | None = None, *, rows: Positions = None
    ) -> Floats: ...

    @overload
    def evaluate(
        self, draws: pd.DataFrame | pd.Series, name: list[str], X: Data | None = None, *, rows: Positions = None
    ) -> dict[str, Floats]: ...

    def evaluate(
        self,
        draws: pd.DataFrame | pd.Series,
        name: str | list[str] | None = None,
        X: Data | None = None,
        *,
        rows: Positions = None,
    ) -> Floats | dict[str, Floats]:
        """A named expression at each row of `draws`, in each row of its table. `X` defaults to the training data.

        A list of names gives a dict. Their common terms are then computed once, and they share any new levels' draws.
        `rows` picks rows of the table by position, and only what those need is computed. For a list, it may be a dict.
        """
        check_is_fitted(self)
        tables = None if X is None else self._new_tables(X)
        if isinstance(name, list | tuple):
            return self.posterior_.evaluate_together(draws, name, tables, rows)
        return self.posterior_.evaluate(draws, name, tables, rows)

    def set_params(self, **params: object) -> Self:
        """As in scikit-learn. `n_jobs` also applies to what a finished fit computes from now on."""
        super().set_params(**params)
        if hasattr(self, "posterior_"):
            self.posterior_.n_jobs = self.n_jobs
        return self

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "converged_")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = True  # The score is a log density, so thresholds for R squared do not apply.
        return tags

    def _check_settings(self, problem: Problem) -> None:
        """Refuse settings that cannot work for the compiled problem, before any time is spent."""

    def _fit_posterior(self, mode: Mode) -> tuple[Posterior, Findings]:
        raise NotImplementedError

    def _find_mode(self, X: Data, y: Response) -> Mode:
        if not isinstance(self.model, Model):
            raise ValueError(f"model must be a Model, as in Model(Poisson(exp(eta))), not {self.model!r:.200}.")
        check_count("max_iter", self.max_iter)
        if not (isinstance(self.tol, int | float) and self.tol > 0):
            raise ValueError(f"tol must be a positive number, not {self.tol!r}.")
        if self.n_jobs is not None and (not isinstance(self.n_jobs, int | np.integer) or self.n_jobs == 0):
            raise ValueError(f"n_jobs must be a number of workers, -1 for all cores, or None, not {self.n_jobs!r}.")
        seed, binding = as_seed(self.random_state), bind(self.model, X, y)
        # Before the search, which such a model often fails.
        for message in missing_links(binding.structure):
            warnings.warn(message, stacklevel=3)
        problem, ranges = compile_with_ranges(binding, choose_solver(self.solver))
        self._check_settings(problem)
        start = problem.start.copy()
        for column, value in binding.parameters.unconstrain({} if self.start is None else self.start).items():
            start[column] = value
        optimum = find_optimum(Runner(problem, self.n_jobs), start, self.max_iter, self.tol)
        ranges.check(np.concatenate([optimum.mode, optimum.theta]))
        return Mode(binding, problem, optimum, seed, self.n_jobs)

    def _new_tables(self, X: Data) -> Tables:
        tables, fitted = Tables(X), self.X_fit_
        if not (isinstance(fitted, pd.DataFrame) and isinstance(new := tables.data, pd.DataFrame)):
            return tables
        if isinstance(X, pd.DataFrame) or not isinstance(new.columns, pd.RangeIndex):
            return tables
        if new.shape[1] != fitted.shape[1]:
            raise ValueError(
                f"X has {new.shape[1]} features, but {type(self).__name__} is expecting {fitted.shape[1]} features "
                "as input."
            )
        if hasattr(self, "feature_names_in_"):
            message = f"X does not have valid feature names, so its columns are read as {list(fitted.columns)!r:.200}."
            warnings.warn(message, stacklevel=3)
        return Tables(new.set_axis(fitted.columns, axis=1))


def publish(fit: Estimator, posterior: Posterior, results: Mapping[str, object]) -> None:
    """Give an estimator its posterior, the attributes that follow from that, and these other `results`."""
    parameters, optimum = posterior.binding.parameters, posterior.optimum
    fit.posterior_, fit.X_fit_ = posterior, posterior.binding.tables.data
    if isinstance(fit.X_fit_, pd.DataFrame):
        fit.n_features_in_ = fit.X_fit_.shape[1]
        if all(isinstance(column, str) for column in fit.X_fit_.columns):
            fit.feature_names_in_ = fit.X_fit_.columns.to_numpy(dtype=object)
    mode = parameters.to_frame(posterior.joint_mode[None], "natural")
    fit.hyperparameters_ = mode.iloc[0, parameters.n_latent :].rename(None)
    fit.log_laplace_, fit.n_iter_ = float(optimum.log_density), max(optimum.n_iterations, 1)
    fit.solver_ = posterior.problem.objective.analysis.solver
    for name, value in results.items():
        setattr(fit, name, value)
