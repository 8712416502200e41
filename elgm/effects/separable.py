"""The Kronecker product of two effects."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace

import autograd.numpy as anp
import numpy as np
import pandas as pd
from scipy import sparse

from elgm.covariates import column_name, row_products
from elgm.effects.base import Effect
from elgm.effects.constraints import Basis, constraint_basis
from elgm.effects.layout import Draws, Layout, Slot
from elgm.engine.arrays import Floats
from elgm.engine.tracing.traced import Array
from elgm.frozen import as_prior
from elgm.hyperparameters import PriorOrNumber
from elgm.maths import LOG_2PI
from elgm.tables import Table
from elgm.validation import brief, is_number


@dataclass(frozen=True, eq=False, kw_only=True)
class _Product(Layout):
    """Every level of the first factor with every level of the second, which varies faster."""

    factors: tuple[Layout, Layout]


class Separable(Effect):
    """An effect whose covariance is the Kronecker product of two effects', as for space by time.

    Along each factor's levels it has that factor's correlations and constraints, and it predicts as that does. One of
    the two must be `IID`, `AR1`, a walk, `Smooth`, `ICAR` or `BYM2`.

    There is one `sigma`, which may be given here or to a factor. It and the factors' other hyperparameters are named
    after this block, as in `<name>.correlation`, or `<name>.correlation[<factor>]` if both have one.

    Parameters
    ----------
    a, b : Effect
    sigma, slope, replicate
        As for `Effect`.
    name : str, optional
        By default `<a's name>:<b's name>`.

    Examples
    --------
    >>> from elgm import AR1, ICAR, Graph, Intercept, Model, Poisson, exp
    >>> graph = Graph.from_edges([("A", "B"), ("B", "C")])
    >>> X, y = {"zone": list("ABC") * 3, "year": [1, 1, 1, 2, 2, 2, 3, 3, 3]}, [12, 19, 33, 10, 22, 41, 15, 18, 30]
    >>> model = Model(Poisson(exp(Intercept() + Separable(ICAR("zone", graph), AR1("year"), name="field"))))
    >>> list(model.sample_prior(X, 1))[-3:]
    ['field[C,3]', 'field.sigma', 'field.correlation']
    """

    def __init__(
        self,
        a: Effect,
        b: Effect,
        *,
        sigma: PriorOrNumber = None,
        slope: Hashable | None = None,
        replicate: Hashable | None = None,
        name: str | None = None,
    ) -> None:
        super().__init__(None, sigma=sigma, slope=slope, replicate=replicate, name=name)
        self.a = a
        self.b = b

    @property
    def _factors(self) -> tuple[Effect, Effect]:
        for factor in (self.a, self.b):
            if not isinstance(factor, Effect) or type(factor)._slots is not Effect._slots:
                raise ValueError(
                    f"Separable takes two effects with one sigma, such as ICAR and AR1, not {brief(factor)}."
                )
            if factor.slope is not None or factor.replicate is not None:
                raise ValueError(f"Give `slope=` and `replicate=` to Separable, not to its factor {factor!r}.")
        return self.a, self.b

    @property
    def _draws_itself(self) -> bool:  # type: ignore[override]
        return len(self._part_names("")) == 1 and any(factor._draws_itself for factor in self._factors)

    def _default_name(self) -> str:
        return ":".join([*map(_name, self._factors), *([] if self.slope is None else [column_name(self.slope)])])

    def _part_names(self, name: str) -> list[str]:
        return max((factor._part_names(name) for factor in self._factors), key=len)

    def _coordinates(self) -> list[Hashable]:
        return [column for factor in self._factors for column in factor._coordinates()]

    def _settings(self) -> list[object]:
        return [self.sigma, *(setting for factor in self._factors for setting in factor._settings())]

    def _lay_out_levels(self, tables: list[Table], unit: float) -> Layout:
        first, second = (factor._lay_out_levels(tables, 1.0) for factor in self._factors)
        inner = self._factors[self._inner]
        if not _has_contrasts(inner) or min(first.n_parts, second.n_parts) > 1:
            raise ValueError("Separable needs one factor to be IID, AR1, RW1, RW2, Smooth or ICAR, or one BYM2.")
        whole = unit * first.unit * second.unit
        factors = [replace(x, unit=whole if k == self._holder else 1.0) for k, x in enumerate((first, second))]
        return _product(Layout(first.levels, None, first.n_parts * second.n_parts, whole), *factors)

    def _level_axes(self, layout: Layout) -> list[tuple[Hashable, pd.Index]]:
        return [axis for factor, own in self._paired(layout) for axis in factor._level_axes(own)]

    def _widen_levels(self, layout: Layout, tables: list[Table]) -> Layout:
        return _product(layout, *(factor._widen_levels(own, tables) for factor, own in self._paired(layout)))

    def _level_design(self, layout: Layout, table: Table) -> sparse.csr_array:
        return row_products(*(factor._level_design(own, table) for factor, own in self._paired(layout)))

    def _paired(self, layout: Layout) -> list[tuple[Effect, Layout]]:
        assert isinstance(layout, _Product)
        return list(zip(self._factors, layout.factors, strict=True))

    @property
    def _inner(self) -> int:
        """The factor whose contrasts are taken first. A constraint's sum must be, to fold down to one coordinate."""
        ranks = [(len(x._part_names("")), _has_contrasts(x), type(x)._sums is not Effect._sums) for x in self._factors]
        return ranks.index(max(ranks))

    @property
    def _holder(self) -> int:
        """The factor that is given sigma: one with a straight line, whose prior sigma must not scale."""
        return int(self.b._has_trend and not self.a._has_trend)

    def _prior(self, argument: str, unit: float) -> PriorOrNumber:
        # To fix the second factor's at 1 says no more than to leave it out.
        given = [self.sigma, self.a.sigma, None if is_number(self.b.sigma) and self.b.sigma == 1 else self.b.sigma]
        numbers = [value for value in given if is_number(value)]
        priors = {repr(as_prior(value)): value for value in given if not (value is None or is_number(value))}
        if len(priors) > 1 or (priors and any(number != 1 for number in numbers)):
            raise ValueError(f"Separable has one sigma, so give it once, not as {[x for x in given if x is not None]}.")
        return next(iter(priors.values()), float(np.prod(numbers)) if numbers else super()._prior(argument, unit))

    def _slots(self, layout: Layout) -> dict[str, Slot]:
        unset = self.sigma is None and self.a.sigma is None and (self.b.sigma is None or is_number(self.b.sigma))
        slots = {"sigma": Slot(self._prior("sigma", layout.unit), "positive", layout.unit, unset)}
        for k, (factor, own) in enumerate(self._paired(layout)):
            slots |= {self._key(k, key): slot for key, slot in factor._slots(own).items() if key != "sigma"}
        return slots

    def _key(self, k: int, argument: str) -> str:
        names = [_name(factor) for factor in self._factors]
        label = names[k] if names[0] != names[1] else "ab"[k]
        return f"{argument}[{label}]" if argument in self._factors[1 - k].domains else argument

    def _own(self, k: int, hypers: dict) -> dict:
        """One factor's hyperparameters, as it names them."""
        own = {key: hypers[self._key(k, key)] for key in self._factors[k].domains if key != "sigma"}
        return own | {"sigma": hypers["sigma"] if k == self._holder else np.ones(np.shape(hypers["sigma"]))}

    def _doubts(self, name: str, layout: Layout, hyperparameters: dict[str, float]) -> list[str]:
        pairs = enumerate(self._paired(layout))
        return [note for k, (factor, own) in pairs for note in factor._doubts(name, own, self._own(k, hyperparameters))]

    def _basis(self, layout: Layout) -> Basis | None:
        # A sum along one factor recurs at every level of the other, so even a short one is worth a coordinate.
        pairs = [(factor._sums(own), len(own.levels)) for factor, own in self._paired(layout)]
        (a, n_a), (b, n_b) = (((sums and constraint_basis(*sums, 1)) or Basis.identity(n), n) for sums, n in pairs)
        matrix, inverse = (sparse.kron(a[i], b[i], format="csr") for i in range(2))
        return Basis(matrix, inverse, n_b * a.log_volume + n_a * b.log_volume)

    def _log_prior(self, parts: Array, layout: Layout, hyperparameters: dict[str, Array]) -> Array:
        k, pairs, n_copies = self._inner, self._paired(layout), parts.shape[1]
        (inner, along), (outer, across), own = pairs[k], pairs[1 - k], self._own(1 - k, hyperparameters)
        n_inner, n_outer = along.size, across.size
        grid = anp.reshape(parts, (along.n_parts, n_copies, *(len(x.levels) for _, x in pairs)))
        lines = anp.reshape(grid if k else anp.swapaxes(grid, 2, 3), (along.n_parts, -1, len(along.levels)))
        first = inner._contrasts(lines, along, self._own(k, hyperparameters))
        assert first is not None
        rows = anp.swapaxes(anp.reshape(first.values, (n_copies, n_outer, -1)), 1, 2)
        total = 0.5 * n_copies * n_outer * anp.sum(first.log_determinant)
        if second := _has_contrasts(outer) and outer._contrasts(anp.reshape(rows, (1, -1, n_outer)), across, own):
            squares = anp.reshape(second.values, (n_copies, rows.shape[1], -1)) ** 2
            constant = n_inner * (anp.sum(second.log_determinant) - n_outer * LOG_2PI)
            weights = first.precision[:, None] * second.precision
            return total + 0.5 * (n_copies * constant - anp.sum(squares * weights))
        scaled = anp.reshape(rows * first.precision[:, None] ** 0.5, (1, -1, n_outer))
        total = total + outer._log_prior(scaled, across, own)
        # That counted the outer factor's constant once for each contrast, and it belongs once for each level.
        surplus = n_copies * (rows.shape[1] - n_inner)
        return total - surplus * outer._log_prior(0.0 * scaled[:, :1], across, own) if surplus else total

    def _draw_replicates(
        self, shape: tuple[int, int], layout: Layout, rng: np.random.Generator, hypers: Draws
    ) -> Floats:
        (_, first), (b, second) = self._paired(layout)
        noise = _CorrelatedNoise(rng, self._drawer(0, first, first, rng, hypers), len(first.levels))
        lines = b._draw_replicates((shape[0], shape[1] * len(first.levels)), second, noise, self._own(1, hypers))
        return noise.checked(lines).reshape(*shape, -1)

    def _extend_levels(
        self, block: Floats, old: Layout, new: Layout, rng: np.random.Generator, hypers: Draws
    ) -> Floats:
        assert isinstance(old, _Product) and isinstance(new, _Product)
        n_draws, n_copies = block.shape[:2]
        grid = block.reshape(n_draws, n_copies, *(len(x.levels) for x in old.factors))
        for k, other in ((1, old.factors[0]), (0, new.factors[1])):
            if len(new.factors[k].levels) > len(old.factors[k].levels):
                draw = self._drawer(1 - k, old.factors[1 - k], other, rng, hypers)
                noise, lines = _CorrelatedNoise(rng, draw, len(other.levels)), grid.reshape(n_draws, -1, grid.shape[3])
                lines = self._factors[k]._extend_levels(
                    lines, old.factors[k], new.factors[k], noise, self._own(k, hypers)
                )
                grid = noise.checked(lines).reshape(*grid.shape[:3], -1)
            grid = grid.swapaxes(2, 3)
        return grid.reshape(n_draws, n_copies, -1)

    def _drawer(
        self, k: int, old: Layout, new: Layout, rng: np.random.Generator, hypers: Draws
    ) -> Callable[[tuple[int, int]], Floats]:
        """Draws from one factor's prior, at the levels of `new`."""
        factor, own = self._factors[k], self._own(k, hypers)

        def draw(shape: tuple[int, int]) -> Floats:
            values = factor._draw_replicates(shape, old, rng, own)
            return factor._extend_levels(values, old, new, rng, own) if len(new.levels) > len(old.levels) else values

        return draw


class _CorrelatedNoise(np.random.Generator):
    """What one factor takes for independent noise in its replicates is the other factor, with `size` levels."""

    def __new__(cls, rng: np.random.Generator, *_: object) -> "_CorrelatedNoise":
        return super().__new__(cls)

    def __init__(self, rng: np.random.Generator, draw: Callable[[tuple[int, int]], Floats], size: int) -> None:
        super().__init__(rng.bit_generator)
        self._draw, self._size, self._used = draw, size, False

    def standard_normal(self, size: tuple[int, int, int]) -> Floats:  # type: ignore[override]
        (n_draws, n_lines, count), self._used = size, True
        if not count:
            return np.zeros(size)
        fields = self._draw((n_draws, n_lines // self._size * count))
        return fields.reshape(n_draws, -1, count, self._size).swapaxes(2, 3).reshape(size)

    def checked(self, values: Floats) -> Floats:
        if not self._used:
            raise ValueError("In Separable, an effect's `extend` must take its noise from `rng.standard_normal`.")
        return values


def _product(layout: Layout, first: Layout, second: Layout) -> _Product:
    levels = pd.RangeIndex(len(first.levels) * len(second.levels))
    return _Product(levels, layout.replicates, layout.n_parts, layout.unit, factors=(first, second))


def _name(factor: Effect) -> str:
    return factor.name or factor._default_name()


def _has_contrasts(effect: Effect) -> bool:
    """A subclass that replaces the density has none."""
    owner = next(kind for kind in type(effect).__mro__ if "_contrasts" in vars(kind))
    return owner is not Effect and type(effect).log_density is owner.log_density  # type: ignore[attr-defined]
