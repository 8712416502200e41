"""Correlated intercepts and slopes, and the LKJ prior for their correlations."""

import itertools
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar

import autograd.numpy as anp
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse, special

from elgm.covariates import Covariate, column_list, column_name, row_products, side_by_side, typical_changes
from elgm.effects.base import Effect
from elgm.effects.layout import Draws, Layout, Slot
from elgm.engine.arrays import Floats
from elgm.engine.tracing.traced import Array, Numeric
from elgm.expressions import Expression
from elgm.hyperparameters import PriorOrNumber
from elgm.maths import normal_log_density
from elgm.priors import Beta, Flat, HalfNormal, Prior
from elgm.tables import Table
from elgm.validation import brief, is_number

# In standard deviations of a column. From there, uncorrelated levels and slopes show as a correlation of 0.99.
_FARTHEST_ZERO = 7.0


class LKJ(Prior):
    """A prior for a correlation matrix R, proportional to det(R) ** (eta - 1) (Lewandowski, Kurowicka and Joe 2009).

    At `eta` = 1 every matrix is as likely as any other, and more favours weak correlations.
    """

    domain = "correlation"

    def __init__(self, eta: float = 2.0) -> None:
        self.eta = eta

    def log_density(self, value: Array) -> Array:
        eta = self._require("eta")
        return (eta - 1) * anp.log1p(-(value**2)) - special.betaln(eta, 0.5)

    def _log_density_unconstrained(self, t: Array, domain: str) -> Array:
        return Beta(self._require("eta"), self.eta)._log_density_unconstrained(t, "unit")


@dataclass(frozen=True, eq=False, kw_only=True)
class _Groups(Layout):
    """Each group has every term. `units` are the terms' typical sizes."""

    groups: Layout
    terms: pd.Index
    units: Floats
    offsets: Floats  # Each term's mean, in typical changes of it.
    covariates: list[Covariate] = field(default_factory=list)


class Correlated(Effect):
    """An intercept and slopes for each level, jointly normal: `(1 + days | subject)` in lme4 and glmmTMB.

    The hyperparameters are `<name>.sigma[intercept]`, `<name>.sigma[<slope>]` and `<name>.correlation`, which with more
    than two terms is `<name>.correlation[<term>,<term>]` for each pair.

    Parameters
    ----------
    column, replicate, name
        As for `Effect`.
    slopes : str, Expression or list
        Columns, as for `Linear`.
    sigma : Prior or float, or a list or dict of them, optional
        For every term, for each in turn with the intercept first, or by the terms' names. The default is that of
        `Effect`, divided for a slope by its column's sd.
    correlation : Prior, float or matrix, optional
        The default is LKJ(2). With more than two terms, another prior applies to each partial correlation: that of a
        pair, given the terms before both. Those are also the parameters on the unconstrained scale.
    intercept : bool, default True

    Examples
    --------
    >>> from elgm import Formula, Gaussian, Model
    >>> X = {"subject": list("aaaabbbbcccc"), "days": [0, 1, 2, 3] * 3}
    >>> y = [1.0, 1.6, 1.9, 2.6, 0.2, 1.3, 2.1, 3.3, 2.1, 2.0, 2.4, 2.3]
    >>> model = Model(Gaussian(Formula("days") + Correlated("subject", slopes=["days"])))
    >>> list(model.sample_prior(X, 1))[-4:-1]
    ['subject.sigma[intercept]', 'subject.sigma[days]', 'subject.correlation']
    """

    domains: ClassVar[dict[str, str]] = {"sigma": "positive", "correlation": "correlation"}

    def __init__(
        self,
        column: Hashable,
        slopes: Hashable | Sequence[Hashable],
        *,
        sigma: PriorOrNumber | Sequence[PriorOrNumber] | Mapping[str, PriorOrNumber] = None,
        correlation: PriorOrNumber | ArrayLike = None,
        intercept: bool = True,
        replicate: Hashable | None = None,
        name: str | None = None,
    ) -> None:
        super().__init__(column, replicate=replicate, name=name)
        self.slopes = slopes
        self.sigma = sigma  # type: ignore[assignment]
        self.correlation = correlation
        self.intercept = intercept

    def _lay_out_levels(self, tables: list[Table], unit: float) -> Layout:
        covariates = [Covariate.read(x, column_name(x), tables) for x in column_list(self.slopes, "`slopes`")]
        terms = pd.Index(["intercept"] * bool(self.intercept) + [name for one in covariates for name in one.names])
        if terms.empty:
            raise ValueError(f"{self!r} has no term. Give it a slope or an intercept.")
        design = sparse.vstack([self._terms(covariates, table) for table in tables])
        changes = typical_changes(design)
        units, offsets = unit / changes, abs(design.mean(axis=0)) / changes
        if self.intercept:  # Far from its zero, a slope takes a large intercept to cancel.
            units[0] = unit * offsets.max()
        groups = super()._lay_out_levels(tables, unit)
        levels = pd.RangeIndex(groups.size * len(terms))
        return _Groups(
            levels, unit=unit, groups=groups, terms=terms, units=units, offsets=offsets, covariates=covariates
        )

    def _terms(self, covariates: list[Covariate], table: Table) -> sparse.csr_array:
        ones = np.ones((len(table), int(bool(self.intercept))))
        return sparse.csr_array(side_by_side([ones, *(covariate.matrix(table) for covariate in covariates)]))

    def _level_axes(self, layout: Layout) -> list[tuple[Hashable, pd.Index]]:
        assert isinstance(layout, _Groups)
        return [(self.column, layout.groups.levels), (None, layout.terms)]

    def _widen_levels(self, layout: Layout, tables: list[Table]) -> Layout:
        assert isinstance(layout, _Groups)
        groups = super()._widen_levels(layout.groups, tables)
        return replace(layout, levels=pd.RangeIndex(groups.size * len(layout.terms)), groups=groups)

    def _level_design(self, layout: Layout, table: Table) -> sparse.csr_array:
        assert isinstance(layout, _Groups)
        return row_products(super()._level_design(layout.groups, table), self._terms(layout.covariates, table))

    def _settings(self) -> list[object]:
        sigma = self.sigma.values() if isinstance(self.sigma, Mapping) else self.sigma
        return [*(sigma if pd.api.types.is_list_like(sigma) else [sigma]), self.correlation]  # type: ignore[misc]

    def _slots(self, layout: Layout) -> dict[str, Slot]:
        assert isinstance(layout, _Groups)
        terms, slots = layout.terms, {}
        for term, given, unit in zip(terms, self._sigmas(list(terms)), layout.units, strict=True):
            scale = HalfNormal(2.5 * float(unit)) if given is None else given
            slots[f"sigma[{term}]"] = Slot(scale, "positive", float(unit), given is None)
        for (i, j), prior in self._partial_correlations(list(terms)).items():
            before = tuple((_pair(terms, m, i), _pair(terms, m, j)) for m in range(i))
            slots[_pair(terms, i, j)] = Slot(prior, "correlation", 1.0, self.correlation is None, before)
        return slots

    def _sigmas(self, terms: list[str]) -> list[PriorOrNumber]:
        if isinstance(self.sigma, Mapping | pd.Series):
            by_term = dict(self.sigma)
            if set(by_term) <= set(terms):
                return [by_term.get(term) for term in terms]
        elif not isinstance(self.sigma, list | tuple | np.ndarray):
            return [self.sigma] * len(terms)
        elif len(self.sigma) == len(terms):
            return list(self.sigma)
        raise ValueError(f"Correlated's `sigma` must be one for all, or one for each of {terms}, not {self.sigma!r}.")

    def _partial_correlations(self, terms: list[str]) -> dict[tuple[int, int], PriorOrNumber]:
        size, given = len(terms), LKJ() if self.correlation is None else self.correlation
        pairs = list(itertools.combinations(range(size), 2))
        if type(given) is LKJ:
            return {(i, j): LKJ(given._require("eta") + (size - 2 - i) / 2) for i, j in pairs}
        if is_number(given) or np.ndim(given):  # type: ignore[arg-type]
            factor = _known_factor(given, terms)
            return {(i, j): float(factor[j, i] / np.linalg.norm(factor[j, i:])) for i, j in pairs}
        if isinstance(given, Expression) and size > 2:
            raise ValueError(f"{terms} have several correlations, so give a prior or numbers, not {brief(given)}.")
        return dict.fromkeys(pairs, given)  # type: ignore[arg-type]

    def _doubts(self, name: str, layout: Layout, hyperparameters: dict[str, float]) -> list[str]:
        assert isinstance(layout, _Groups)
        if not self.intercept or isinstance(self.correlation, Flat) or layout.offsets.max() < _FARTHEST_ZERO:
            return []
        return [
            f"The zero of {layout.terms[layout.offsets.argmax()]} is far outside its values. So {name}'s slopes can "
            "only vary if their correlation with its intercepts is nearly perfect, which the prior resists. Centre it."
        ]

    def _log_prior(self, parts: Array, layout: Layout, hyperparameters: dict[str, Array]) -> Array:
        assert isinstance(layout, _Groups)
        values = anp.reshape(parts[0], (-1, len(layout.terms)))
        white: list[Array] = []
        total: Numeric = 0.0
        for j, (*loadings, sd) in enumerate(_factor(layout.terms, hyperparameters)):
            residual = values[:, j] - sum(loading * earlier for loading, earlier in zip(loadings, white, strict=True))
            white.append(residual / sd)
            total = total + anp.sum(normal_log_density(residual, sd))
        return anp.sum(total)

    def _draw_replicates(
        self, shape: tuple[int, int], layout: Layout, rng: np.random.Generator, hypers: Draws
    ) -> Floats:
        assert isinstance(layout, _Groups)
        return _draw(shape, layout.groups.size, layout.terms, rng, hypers)

    def _extend_levels(
        self, block: Floats, old: Layout, new: Layout, rng: np.random.Generator, hypers: Draws
    ) -> Floats:
        assert isinstance(old, _Groups) and isinstance(new, _Groups)
        added = _draw((len(block), block.shape[1]), new.groups.size - old.groups.size, old.terms, rng, hypers)
        return np.concatenate([block, added], axis=2)


def _pair(terms: pd.Index, i: int, j: int) -> str:
    return "correlation" if len(terms) == 2 else f"correlation[{terms[i]},{terms[j]}]"


def _factor(terms: pd.Index, hypers: Mapping[str, Array]) -> list[list[Array]]:
    """The rows of the covariance's Cholesky factor, from the standard deviations and partial correlations."""
    rows = []
    for j, term in enumerate(terms):
        row, remaining = [], hypers[f"sigma[{term}]"]
        for i in range(j):
            partial = hypers[_pair(terms, i, j)]
            row.append(remaining * partial)
            remaining = remaining * ((1 - partial) * (1 + partial)) ** 0.5
        rows.append([*row, remaining])
    return rows


def _draw(shape: tuple[int, int], n_groups: int, terms: pd.Index, rng: np.random.Generator, hypers: Draws) -> Floats:
    white = rng.standard_normal((*shape, n_groups * len(terms))).reshape(*shape, n_groups, len(terms))
    columns = [np.sum([x * white[..., i] for i, x in enumerate(row)], axis=0) for row in _factor(terms, hypers)]
    return np.stack(columns, axis=-1).reshape(*shape, -1)


def _known_factor(given: object, terms: list[str]) -> Floats:
    """The Cholesky factor of a correlation matrix, or of the one whose correlations all equal a number."""
    if isinstance(given, pd.DataFrame) and set(given.index) == set(given.columns) == set(terms):
        given = given.loc[terms, terms]
    matrix = np.where(np.eye(len(terms)), 1.0, given) if is_number(given) else np.asarray(given, dtype=float)
    proper = matrix.shape == (len(terms),) * 2 and np.allclose(matrix, matrix.T) and np.allclose(np.diag(matrix), 1)
    if not (proper and np.linalg.eigvalsh(matrix)[0] > 1e-12):
        raise ValueError(f"`correlation` must make a positive definite correlation matrix for {terms}, not {given!r}.")
    return np.linalg.cholesky(matrix)
