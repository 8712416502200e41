"""An effect with the user's own precision matrix."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import autograd.numpy as anp
import numpy as np
import pandas as pd
from scipy import sparse

from elgm.effects.base import Effect
from elgm.effects.layout import Draws, Layout, indicators
from elgm.engine.arrays import Floats, Ints
from elgm.engine.linalg.solvers import Factor, inverse_diagonal
from elgm.engine.tracing.traced import Array
from elgm.geometry.matrices import labelled_matrix
from elgm.hyperparameters import PriorOrNumber
from elgm.labels import as_labels
from elgm.maths import LOG_2PI
from elgm.matrices import times
from elgm.tables import Table, refuse

# A value whose variance is this many times its variance given the rest is one that rounding alone makes proper.
_LARGEST_VARIANCE_RATIO = 1e13


@dataclass(frozen=True, eq=False, kw_only=True)
class _Field(Layout):
    """The quadratic form is the sum of `weights * (values @ pairs) ** 2`."""

    pairs: sparse.csr_array
    weights: Floats
    factor: Factor


class GMRF(Effect):
    """A Gaussian Markov random field with precision `precision / sigma**2`, as from a pedigree.

    Parameters
    ----------
    column, slope, replicate, name
        As for `Effect`.
    precision : sparse matrix, array or DataFrame
        Symmetric and positive definite. It is used as it is, with no scaling and no constraint.
    levels : list, optional
        The label of each of its rows. By default a DataFrame's index, or else 0, 1, 2 and so on. Every level gets a
        value, with or without data.
    sigma : Prior, Hyperparameter or float, optional
        The default is that of `Effect`, divided by the typical standard deviation that `precision` gives.

    Examples
    --------
    >>> from elgm import Gaussian, Intercept, Model
    >>> kin = GMRF("animal", [[1.5, 0.5, -1], [0.5, 1.5, -1], [-1, -1, 2]], levels=["sire", "dam", "calf"])
    >>> X, y = {"animal": ["sire", "dam", "calf"] * 2}, [4.1, 2.9, 3.6, 4.4, 2.7, 3.3]
    >>> model = Model(Gaussian(Intercept() + kin))
    """

    def __init__(
        self,
        column: Hashable,
        precision: sparse.sparray | pd.DataFrame | Floats,
        levels: Sequence[Hashable] | None = None,
        *,
        sigma: PriorOrNumber = None,
        slope: Hashable | None = None,
        replicate: Hashable | None = None,
        name: str | None = None,
    ) -> None:
        super().__init__(column, sigma=sigma, slope=slope, replicate=replicate, name=name)
        self.precision = precision
        self.levels = levels

    def _lay_out_levels(self, tables: list[Table], unit: float) -> Layout:
        matrix, labels = labelled_matrix(self.precision, self.levels, "precision", "level")
        levels = as_labels(labels)
        if levels.has_duplicates:
            raise ValueError(f"GMRF's `levels` list {levels[levels.duplicated()][0]!r} twice. List each once.")
        try:
            variances, factor = inverse_diagonal(matrix)
            if (variances * matrix.diagonal()).max() * len(levels) ** 0.5 > _LARGEST_VARIANCE_RATIO:
                raise ValueError
        except ValueError:
            raise ValueError(
                "GMRF's `precision` must be positive definite. For a graph's Laplacian use ICAR, and for another "
                "singular matrix add a little to its diagonal."
            ) from None
        pairs, weights = _as_squares(matrix)
        unit /= float(np.exp(0.5 * np.log(variances).mean()))
        return _Field(levels, unit=unit, pairs=pairs, weights=weights, factor=factor)

    def _locate(self, levels: pd.Index, values: pd.Series, source: str) -> Ints:
        found = super()._locate(levels, values, source)
        refuse(found < 0, values, source, "is not among GMRF's `levels`. Correct it, or give it a row of `precision`")
        return found

    def _log_prior(self, parts: Array, layout: Layout, hyperparameters: dict[str, Array]) -> Array:
        assert isinstance(layout, _Field)
        sigma, size = hyperparameters["sigma"], len(layout.levels)
        squares = anp.sum((times(parts[0], layout.pairs) / sigma) ** 2 * layout.weights, axis=-1)
        return anp.sum(0.5 * (layout.factor.log_determinant - squares) - size * (anp.log(sigma) + 0.5 * LOG_2PI))

    def _draw_replicates(
        self, shape: tuple[int, int], layout: Layout, rng: np.random.Generator, hypers: Draws
    ) -> Floats:
        assert isinstance(layout, _Field)
        noise = rng.standard_normal((*shape, len(layout.levels)))
        return hypers["sigma"] * layout.factor.correlate(noise.reshape(-1, noise.shape[-1])).reshape(noise.shape)


def _as_squares(matrix: sparse.csr_array) -> tuple[sparse.csr_array, Floats]:
    """A square for each entry, which has the matrix's sparsity and, unlike a product, can guide the search."""
    size, upper = matrix.shape[0], sparse.coo_array(sparse.triu(matrix, 1))
    links = indicators(upper.row, size) + sparse.diags_array(np.sign(upper.data)) @ indicators(upper.col, size)
    weights = np.concatenate([abs(upper.data), matrix.diagonal() - abs(links).T @ abs(upper.data)])
    return sparse.vstack([links, sparse.eye_array(size)], format="csr").T, weights
