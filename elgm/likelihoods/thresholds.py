"""Ascending latent values, held as the first and the logs of the gaps, so that every draw of them is in order."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import autograd.numpy as anp
import numpy as np
import pandas as pd
from scipy import sparse, special

from elgm.effects.base import Layout
from elgm.effects.fixed import DEFAULT_SD, Fixed
from elgm.engine.arrays import Floats
from elgm.engine.tracing.traced import Alike, Array, Traced
from elgm.expressions import Composite, Expression
from elgm.priors import Flat, Prior
from elgm.tables import Table

_LOG_GAP_SD = 2.5


def to_thresholds(free: Alike) -> Alike:
    """Along the last axis."""
    return anp.cumsum(anp.concatenate([free[..., :1], anp.exp(free[..., 1:])], axis=-1), axis=-1)


def from_thresholds(thresholds: Floats) -> Floats:
    return np.concatenate([thresholds[..., :1], np.log(np.diff(thresholds))], axis=-1)


class Thresholds(Fixed):
    """The block that `Ordinal` makes for itself. Given a prior, the thresholds are sorted draws from it."""

    name = None

    def __init__(self, owner: str, classes: Sequence[Hashable], prior: Prior | None) -> None:
        self.owner = owner
        self.classes = classes
        self.prior = prior

    def get_params(self, deep: bool = True) -> dict[str, object]:
        """None, as they are set on `Ordinal`."""
        return {}

    def natural_names(self, name: str) -> list[str]:
        return [f"{name}[{below}|{above}]" for below, above in pairwise(self.classes)]

    def _default_name(self) -> str:
        return f"{self.owner}.thresholds"

    def _lay_out(self, tables: list[Table], unit: float) -> Layout:
        return Layout(pd.RangeIndex(len(self.classes) - 1))

    def _element_names(self, name: str, layout: Layout) -> list[str]:
        gaps = "log_gap".join(name.rsplit("thresholds", 1))
        return [self.natural_names(name)[0], *(f"{gaps}[{label}]" for label in self.classes[1:-1])]

    def _design(self, layout: Layout, table: Table) -> sparse.csr_array:
        raise ValueError("The thresholds are the same in every row. Read them from `summary` or `sample`.")

    def _default_sd(self, layout: Layout) -> Floats:
        return np.where(np.arange(layout.size) == 0, DEFAULT_SD, _LOG_GAP_SD)

    def _log_prior(self, parts: Array, layout: Layout, hyperparameters: dict[str, Array]) -> Array:
        if self.prior is None or isinstance(self.prior, Flat):
            return super()._log_prior(parts, layout, hyperparameters)
        unsorted = super()._log_prior(to_thresholds(parts), layout, hyperparameters)
        return unsorted + anp.sum(parts[0, 0] * (np.arange(layout.size) > 0)) + special.gammaln(layout.size + 1)

    def _draw(self, layout: Layout, n_draws: int, rng: np.random.Generator) -> Floats:
        draws = super()._draw(layout, n_draws, rng)
        return draws if self.prior is None else from_thresholds(np.sort(draws, axis=1))


@dataclass(eq=False, repr=False)
class Threshold(Composite):
    block: Thresholds
    place: int

    def _operands(self, table: str | None) -> list[tuple[Expression, str | None]]:
        return [(self.block, table)]

    def value(self, free: Traced) -> Traced:
        """From its block's elements."""
        return free[:1] + np.exp(free[1 : self.place + 1]).sum() if self.place else free[:1]

    def _describe(self, show: Callable[[Expression], str]) -> str:
        return f"threshold {self.place + 1}"
