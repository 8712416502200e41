"""The numerical problem: all that inference knows about a model and its data."""

import uuid
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from elgm.engine.arrays import Floats, ranges
from elgm.engine.evaluation.objective import Objective
from elgm.engine.evaluation.program import Program


@dataclass(frozen=True, eq=False)
class Problem:
    """The energy -log p(y, x, theta), in theta and coordinates z, where the latent field is basis @ z."""

    objective: Objective
    # Of the observations that may make a curved ridge. The means share the objective's nodes.
    ridge_means: Program
    ridge_precisions: Program
    basis: sparse.csr_array
    inverse_basis: sparse.csr_array
    latent_names: list[str]
    hyper_names: list[str]
    start: Floats
    latent_start: Floats  # In coordinates.
    isolated: NDArray[np.bool_]  # Hyperparameters on which nothing but their own prior depends.
    has_units: NDArray[np.bool_]  # Those that are not a log or a logit, and so may have any scale.
    key: str = field(default_factory=lambda: uuid.uuid4().hex)

    @property
    def n_latent(self) -> int:
        return len(self.latent_names)

    @property
    def n_hyper(self) -> int:
        return len(self.hyper_names)

    def to_latent(self, coordinates: Floats) -> Floats:
        """The latent field, for one vector of coordinates or a row of each."""
        return (self.basis @ coordinates.T).T

    def to_coordinates(self, latent: Floats) -> Floats:
        return (self.inverse_basis @ latent.T).T

    def latent_variance(self, inverse: Floats) -> Floats:
        """The variance of each latent value, from the selected inverse of the Hessian in the coordinates."""
        return self._variance_map @ inverse

    def describe(self, theta: Floats) -> str:
        return ", ".join(f"{name}={value:.4g}" for name, value in zip(self.hyper_names, theta, strict=True)) or "()"

    @cached_property
    def _variance_map(self) -> sparse.csr_array:
        basis, analysis = self.basis, self.objective.analysis
        counts = np.diff(basis.indptr).astype(np.int64)
        element = np.repeat(np.arange(self.n_latent), counts)
        first = np.repeat(np.arange(basis.nnz), counts[element])
        second = ranges(basis.indptr[element].astype(np.int64), counts[element])
        low, high = np.sort([basis.indices[first], basis.indices[second]], axis=0).astype(np.int64)
        entry = np.searchsorted(analysis.column * self.n_latent + analysis.row, low * self.n_latent + high)
        weights = basis.data[first] * basis.data[second]
        return sparse.csr_array((weights, (element[first], entry)), shape=(self.n_latent, len(analysis.row)))


def name_direction(names: list[str], direction: Floats) -> str:
    """The few parameters that make up most of a direction."""
    size = abs(direction) / abs(direction).max()
    leading = [i for i in np.argsort(-size, kind="stable") if size[i] > 0.3]
    return ", ".join(names[i] for i in leading[:5]) + (f" and {len(leading) - 5} more" if len(leading) > 5 else "")
