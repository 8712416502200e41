"""The log of Wright's series, Σ exp(j u) / (j! Γ(j a)) over j >= 1, and its derivatives up to the third."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import special

from elgm.engine.arrays import Floats
from elgm.engine.blocks.base import Block

Orders = Sequence[tuple[int, int]]
_ROWS_AT_ONCE = 1024
# Beyond this, whole numbers are no longer exact, and the terms are mostly rounding error.
_FURTHEST_PEAK = 1e15


def places(u: Floats, a: Floats) -> tuple[Floats, Floats]:
    """The j that matter to each series, along a new first axis, and the gap between them.

    The terms form a bell. Where it is wide, every few of them give the same sum to within rounding.
    """
    peak = np.exp((u - a * np.log(a)) / (1 + a))
    peak = np.where(peak < _FURTHEST_PEAK, peak, np.nan)
    width = np.sqrt((peak + 1) / (1 + a))
    gap = np.where(peak > 10 * width, np.maximum(np.floor(width / 1.5), 1.0), 1.0)
    first = np.maximum(np.floor(peak - 9 * width - 1), 1.0)
    count = np.nan_to_num((peak + 9 * width + 3 + 9 / (1 + a) - first) / gap).max(initial=1)
    return first + gap * np.arange(count).reshape(-1, *[1] * peak.ndim), gap


def derivatives(u: Floats, a: Floats, orders: Orders) -> Floats:
    """A row for each pair of orders, in u and in a."""
    result, by_peak = np.empty((len(orders), len(u))), np.argsort(u)
    for start in range(0, len(u), _ROWS_AT_ONCE):
        rows = by_peak[start : start + _ROWS_AT_ONCE]
        result[:, rows] = _cumulants(u[rows], a[rows], orders)
    return result


def _cumulants(u: Floats, a: Floats, orders: Orders) -> list[Floats]:
    """The terms weigh the values of j, and each derivative is a cumulant under those weights."""
    j, gap = places(u, a)
    tabulate = (a == a[0]).all() and j.max() < j.size

    def at_each(function: Callable[[Floats, Floats], Floats]) -> Floats:
        return function(np.arange(1.0, j.max() + 1), a[:1])[j.astype(int) - 1] if tabulate else function(j, a)

    def mean(values: Floats) -> Floats:
        return np.einsum("ji,ji->i", weight, values)

    log_terms = j * u - at_each(lambda j, a: special.gammaln(j + 1) + special.gammaln(j * a))
    largest = log_terms.max(axis=0)
    weight = np.exp(log_terms - largest)
    total = weight.sum(axis=0)
    weight /= total
    most = max(in_a for _, in_a in orders)
    slopes = [j] + [at_each(lambda j, a, k=k: -(j ** (k + 1)) * special.polygamma(k, j * a)) for k in range(most)]  # type: ignore[misc]
    centred = [slope - mean(slope) for slope in slopes[:2]] if max(map(sum, orders)) > 1 else []

    def cumulant(in_u: int, in_a: int) -> Floats:
        if in_u + in_a < 2:
            return mean(slopes[in_a]) if in_u + in_a else largest + np.log(gap * total)
        moment = centred[0] ** in_u * (centred[1] ** in_a if in_a else 1.0)
        if in_a == 2:
            moment += centred[0] ** in_u * slopes[2]
        return mean(moment + 3 * centred[1] * slopes[2] + slopes[3] if in_a == 3 else moment)

    return [cumulant(*order) for order in orders]


class WrightCoefficients(Block):
    """The inputs themselves, and then the derivatives at u and a, which are the inputs plus `shift`.

    All count as constants. Taylor's polynomial about them, written in ordinary nodes, then has the right derivatives.
    """

    def __init__(self, shift: Floats, orders: Orders) -> None:
        self._shift, self._orders = shift, orders
        self.n_outputs = shift.size + len(orders) * shift.shape[1]

    def forward(self, inputs: Floats) -> Floats:
        u, a = inputs.reshape(2, -1) + self._shift
        return np.append(inputs, derivatives(u, a, self._orders))
