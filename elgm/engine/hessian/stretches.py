"""A matrix of low rank, V'V, that is close to Σ e s s' for running sums s that logarithms read.

Each row of V is a sum of the vectors √e s over one stretch of places, with weights whose squares add to 1. So V'V never
exceeds the true matrix. The weights are those that make it exact along the direction that scales every term alike.
"""

from typing import NamedTuple

import numpy as np

from elgm.engine.arrays import Floats, Ints

# In the logit of the share of the terms that a sum holds. Stretches are short where there are few terms, and where the
# largest come in, which is last.
STRETCH = 0.08
_MOST_VALUES = 8_000_000  # In V, of which a search holds about ten copies.


class Means(NamedTuple):
    vectors: Floats
    strength: Floats
    weight: Floats  # Of each s, in its stretch's vector.
    onwards: Floats  # The sum of those weights from each place to the end of its stretch.
    earlier: Floats  # The sum of g before each stretch.


class Stretches:
    """For the entries of G in its first `width` variables."""

    def __init__(self, row: Ints, variable: Ints, n_rows: int, width: int) -> None:
        self._entries = np.flatnonzero(variable < width)
        self._row = row[self._entries]
        so_far = np.bincount(self._row, minlength=n_rows).cumsum()
        length = np.clip(2 * np.log1p(so_far[-1]) * width / _MOST_VALUES, STRETCH, 4 * STRETCH)
        level = np.floor((np.log1p(so_far) - np.log1p(so_far[-1] - so_far)) / length)
        _, self._starts, self._stretch = np.unique(level, return_index=True, return_inverse=True)
        self._cell = self._stretch[self._row] * width + variable[self._entries]
        self._shape = len(self._starts), width

    def means(self, strength: Floats, slope: Floats, jacobian: Floats) -> Means:
        """`strength` is e, and `slope` the objective's in each sum."""
        if (strength < 0).any():
            raise ValueError(
                "A log density may subtract the logs of running sums over this many latent values, as Cox's partial "
                "likelihood does, but it may not add them."
            )
        slope = np.where(strength > 0, slope, 0.0)
        norm = np.sqrt(np.bincount(self._stretch, _ratio(slope**2, strength)))
        weight, values = _ratio(slope, norm[self._stretch]), jacobian[self._entries]
        onwards = np.concatenate([part[::-1].cumsum()[::-1] for part in np.split(weight, self._starts[1:])])
        earlier = np.zeros(self._shape)
        self._tabulate(values)[:-1].cumsum(axis=0, out=earlier[1:])
        vectors = onwards[self._starts, None] * earlier + self._tabulate(values * onwards[self._row])
        return Means(vectors, strength, weight, onwards, earlier)

    def backward(self, means: Means, seeds: Floats, jacobian: Floats) -> tuple[Floats, Floats]:
        """The gradient of `sum(seeds * vectors)` in e and in G. For logarithms, weight / √e is a constant."""
        own, in_sums = seeds.ravel()[self._cell], np.zeros(self._shape)
        (means.onwards[self._starts, None] * seeds)[:0:-1].cumsum(axis=0, out=in_sums[-2::-1])
        in_jacobian = np.zeros(len(jacobian))
        in_jacobian[self._entries] = in_sums.ravel()[self._cell] + means.onwards[self._row] * own
        in_onwards = np.bincount(self._row, jacobian[self._entries] * own, len(self._stretch))
        in_onwards[self._starts] += np.einsum("ij,ij->i", seeds, means.earlier)
        in_weight = np.concatenate([part.cumsum() for part in np.split(in_onwards, self._starts[1:])])
        return _ratio(in_weight * means.weight, 2 * means.strength), in_jacobian

    def _tabulate(self, values: Floats) -> Floats:
        return (
            np.bincount(self._cell, values, self._shape[0] * self._shape[1])
            .reshape(self._shape)
            .astype(float, copy=False)
        )


def _ratio(above: Floats, below: Floats) -> Floats:
    return np.divide(above, below, out=np.zeros(len(above)), where=below != 0)
