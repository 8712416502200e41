"""Empirical Bayes, and the Gauss-Hermite grids of which it is the one-node case."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from elgm.engine.arrays import Floats
from elgm.estimators.findings import Findings
from elgm.estimators.mixture import MixtureEstimator
from elgm.inference.laplace.profiles import probe_for_higher
from elgm.inference.problem import Problem
from elgm.inference.quadrature.grid import MOST_LEVEL, check_grid_size, integrate, principal_axes
from elgm.model.model import Model
from elgm.posterior.base import Mode, Posterior
from elgm.validation import Seed, check_count


class EmpiricalBayes(MixtureEstimator):
    """Fix the hyperparameters at their mode, and take the latent field as Gaussian.

    Parameters
    ----------
    model, max_iter, tol, start, solver, n_jobs, random_state
        As for `Estimator`.
    correction : bool, default True
        Shift the Gaussian from the mode towards the mean, by a second-order term, and bend its draws to follow
        precise normal observations of a nonlinear mean.

    Examples
    --------
    >>> import pandas as pd
    >>> from elgm import Intercept, Model, Poisson, exp
    >>> fit = EmpiricalBayes(Model(Poisson(exp(Intercept())))).fit(pd.DataFrame(index=range(3)), [90, 100, 110])
    >>> print(fit.summary().loc["intercept", "mode"].round(3))
    4.605
    """

    def __init__(
        self,
        model: Model,
        *,
        correction: bool = True,
        max_iter: int = 500,
        tol: float = 1e-4,
        start: Mapping[str, float] | None = None,
        solver: str = "auto",
        n_jobs: int | None = None,
        random_state: Seed = None,
    ) -> None:
        super().__init__(
            model, max_iter=max_iter, tol=tol, start=start, solver=solver, n_jobs=n_jobs, random_state=random_state
        )
        self.correction = correction

    def _grid(self, mode: Mode) -> tuple[Floats, list[int]]:
        """The axes of the grid, as columns, and the number of points on each."""
        return np.linalg.cholesky(mode.optimum.covariance).astype(float), [1] * mode.problem.n_hyper

    def _fit_posterior(self, mode: Mode) -> tuple[Posterior, Findings]:
        axes, levels = self._grid(mode)
        posterior, findings = self._mix(mode, *integrate(mode.runner, mode.optimum, axes, levels))
        findings.diagnostics["levels"] = levels
        if findings.higher is None:
            findings.higher = probe_for_higher(mode.runner, mode.optimum)
        return posterior, findings


class AGHQ(EmpiricalBayes):
    """Adaptive Gauss-Hermite quadrature over every hyperparameter (Stringer, Brown and Stafford 2022).

    Parameters
    ----------
    k : int or list of int, default 3
        The points in each dimension: one number, or one for each hyperparameter (or, if spectral, each component).
    decomposition : {"cholesky", "spectral"}
        The square root of the covariance that turns and stretches the grid.
    model, correction, max_iter, tol, start, solver, n_jobs, random_state
        As for `EmpiricalBayes`.
    """

    def __init__(
        self,
        model: Model,
        k: int | Sequence[int] = 3,
        *,
        decomposition: str = "cholesky",
        correction: bool = True,
        max_iter: int = 500,
        tol: float = 1e-4,
        start: Mapping[str, float] | None = None,
        solver: str = "auto",
        n_jobs: int | None = None,
        random_state: Seed = None,
    ) -> None:
        super().__init__(
            model, max_iter=max_iter, tol=tol, start=start, solver=solver, n_jobs=n_jobs, random_state=random_state
        )
        self.correction = correction
        self.k = k
        self.decomposition = decomposition

    def _check_settings(self, problem: Problem) -> None:
        super()._check_settings(problem)
        if self.decomposition not in ("cholesky", "spectral"):
            raise ValueError(f"decomposition must be 'cholesky' or 'spectral', not {self.decomposition!r}.")
        check_grid_size(_levels(self.k, problem.n_hyper), problem.n_latent)

    def _grid(self, mode: Mode) -> tuple[Floats, list[int]]:
        levels = _levels(self.k, mode.problem.n_hyper)
        if self.decomposition == "cholesky":
            return super()._grid(mode)[0], levels
        return principal_axes(mode.optimum.covariance, mode.problem.isolated, correlation=False)[0], levels


class PCAAGHQ(EmpiricalBayes):
    """Gauss-Hermite quadrature on the leading principal components of the hyperparameters (Howes et al.).

    Parameters
    ----------
    k : int or list of int, default 3
        The points on each component. A list, such as [5, 3, 3, 2], gives falling levels and sets `n_components`.
    n_components : int or float, optional
        How many components to vary, or the share of the variance that they must explain. By default 90%, with no
        more than 8. A hyperparameter on which nothing depends gets a component only after all the others.
    components : {"covariance", "correlation"}
        The matrix to decompose. In the covariance, hyperparameters with wide scales crowd out the rest.
    model, correction, max_iter, tol, start, solver, n_jobs, random_state
        As for `EmpiricalBayes`.

    Attributes
    ----------
    n_components_ : int
    """

    def __init__(
        self,
        model: Model,
        k: int | Sequence[int] = 3,
        n_components: int | float | None = None,
        *,
        components: str = "covariance",
        correction: bool = True,
        max_iter: int = 500,
        tol: float = 1e-4,
        start: Mapping[str, float] | None = None,
        solver: str = "auto",
        n_jobs: int | None = None,
        random_state: Seed = None,
    ) -> None:
        super().__init__(
            model, max_iter=max_iter, tol=tol, start=start, solver=solver, n_jobs=n_jobs, random_state=random_state
        )
        self.correction = correction
        self.k = k
        self.n_components = n_components
        self.components = components

    def _check_settings(self, problem: Problem) -> None:
        super()._check_settings(problem)
        if self.components not in ("covariance", "correlation"):
            raise ValueError(f"components must be 'covariance' or 'correlation', not {self.components!r}.")
        check_grid_size(_levels(self.k, self._stated_count(problem.n_hyper) or 0), problem.n_latent)

    def _stated_count(self, size: int) -> int | None:
        """The number of components, unless it follows from a share of the variance."""
        wanted, listed = self.n_components, np.ndim(self.k) > 0
        if wanted is None and listed:
            wanted = np.size(self.k)
        if wanted is None or (isinstance(wanted, float) and 0 < wanted <= 1 and not listed):
            return None
        if isinstance(wanted, bool) or not isinstance(wanted, int | np.integer) or wanted < 0:
            raise ValueError(
                f"n_components must be a whole number or, with a single k, a share between 0 and 1, not {wanted!r}."
            )
        if wanted > size and listed:
            raise ValueError(f"k lists {wanted} components, but the model has only {size} hyperparameters.")
        return min(int(wanted), size)

    def _grid(self, mode: Mode) -> tuple[Floats, list[int]]:
        isolated = mode.problem.isolated
        axes, variances = principal_axes(mode.optimum.covariance, isolated, self.components == "correlation")
        count = self._stated_count(mode.problem.n_hyper)
        if count is None:
            explained = np.cumsum(variances[: int((~isolated).sum())])
            share = self.n_components or 0.9
            count = int(np.searchsorted(explained, share * explained[-1] * (1 - 1e-12))) + 1 if len(explained) else 0
            count = count if self.n_components else min(count, 8)
        levels = _levels(self.k, count)
        check_grid_size(levels, mode.problem.n_latent)
        self.n_components_ = count
        return axes, levels + [1] * (len(axes) - count)


def _levels(k: int | Sequence[int], count: int) -> list[int]:
    given = [check_count("k", level) for level in (k if isinstance(k, Iterable) else [k])]
    if max(given, default=1) > MOST_LEVEL:
        raise ValueError(f"k must be at most {MOST_LEVEL}, not {max(given)}.")
    if np.ndim(k) and len(given) != count:
        raise ValueError(f"k lists {len(given)} levels, but the grid has {count} dimensions. Give one for each.")
    return given if np.ndim(k) else given * count
