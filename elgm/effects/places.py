"""What the effects over continuous coordinates share."""

from collections.abc import Hashable, Iterator, Sequence

import numpy as np

from elgm.covariates import column_list, column_name, numbers
from elgm.effects.base import Effect
from elgm.engine.arrays import Floats, Ints
from elgm.hyperparameters import PriorOrNumber
from elgm.tables import Table


class OverPlaces(Effect):
    """An effect that is a function of one or more numeric columns."""

    def __init__(
        self,
        columns: Sequence[Hashable],
        *,
        sigma: PriorOrNumber = None,
        slope: Hashable | None = None,
        replicate: Hashable | None = None,
        name: str | None = None,
    ) -> None:
        super().__init__(None, sigma=sigma, slope=slope, replicate=replicate, name=name)
        self.columns = columns

    def _default_name(self) -> str:
        return "field" if self.slope is None else f"field:{column_name(self.slope)}"

    def _coordinates(self) -> list[Hashable]:
        if not (columns := column_list(self.columns, type(self).__name__)):
            raise ValueError(f"{type(self).__name__} needs the columns that hold its coordinates.")
        return columns

    def _points(self, table: Table) -> Floats:
        return np.column_stack([numbers(table, column) for column in self._coordinates()])


def extent(points: Floats) -> float:
    """The diagonal of the bounding box."""
    return float(np.linalg.norm(np.ptp(points, axis=0)))


def by_value(draws: Floats) -> Iterator[tuple[float, Ints]]:
    """Each distinct draw of a hyperparameter in rising order, with its positions, so that they share their algebra."""
    values, which, counts = np.unique(draws.ravel(), return_inverse=True, return_counts=True)
    return zip(values.tolist(), np.split(np.argsort(which, kind="stable"), np.cumsum(counts)[:-1]), strict=True)
