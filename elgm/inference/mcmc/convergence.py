"""Rank-normalised R-hat, and bulk and tail effective sample sizes (Vehtari and others 2021)."""

from typing import NamedTuple

import numpy as np
from scipy import special

from elgm.engine.arrays import Floats, Ints
from elgm.engine.jit import lean_kernel
from elgm.engine.linalg.vectors import dot

_VALUES_PER_CHUNK = 250_000


class Convergence(NamedTuple):
    """One value of each for each parameter."""

    ess: Floats
    tail_ess: Floats
    rhat: Floats


def assess(chains: Floats) -> Convergence:
    """For an array of (chains, draws, parameters). A parameter that never moves has an ESS of 0 and infinite R-hat."""
    n_chains, length, size = chains.shape
    width, half = max(_VALUES_PER_CHUNK // (n_chains * length), 1), length // 2
    table = special.ndtri((np.arange(4 * n_chains * half - 1) / 2 + 0.625) / (2 * n_chains * half + 0.25))
    results, series = np.empty((size, 5)), np.empty((2 * n_chains, half))
    for start in range(0, size, width):
        values = np.ascontiguousarray(np.moveaxis(chains[..., start : start + width], -1, 0))
        split = np.concatenate([values[..., :half], values[..., -half:]], axis=1).reshape(len(values), -1)
        order = np.argsort(split, axis=1)
        ranked = np.take_along_axis(split, order, axis=1)
        whole = np.sort(values.reshape(len(values), -1), axis=1) if length % 2 else ranked
        limits = np.column_stack([_quantile(whole, 0.05), _quantile(whole, 0.95), _quantile(ranked, 0.5)])
        _assess(ranked, order, limits, table, series, series.ravel(), np.empty((3, series.size)), results[start:])
    ess, tail_ess, rhat = results[:, 0], np.fmin(results[:, 1], results[:, 2]), results[:, 3:].max(axis=1)
    return Convergence(np.nan_to_num(ess), np.nan_to_num(tail_ess), np.where(np.isnan(rhat), np.inf, rhat))


def _quantile(ranked: Floats, share: float) -> Floats:
    below, part = divmod(share * (ranked.shape[1] - 1), 1)
    return ranked[:, int(below)] + part * (ranked[:, int(below) + 1] - ranked[:, int(below)])


@lean_kernel
def _assess(
    ranked: Floats, order: Ints, limits: Floats, table: Floats, series: Floats, flat: Floats, work: Floats, out: Floats
) -> None:
    """A row of `out` gets the ESS of the bulk and of each tail, and the R-hat of the bulk and of the folded values."""
    distances, scores, folded = work[0], work[1], work[2]
    for p in range(len(ranked)):
        values, places = ranked[p], order[p]
        _normal_scores(values, table, scores)
        for k in range(len(values)):
            flat[places[k]] = scores[k]
        out[p, 0], out[p, 3] = _mixing(series, True)
        for side in range(2):
            for k in range(len(values)):
                flat[places[k]] = 1.0 if values[k] <= limits[p, side] else 0.0
            out[p, 1 + side] = _mixing(series, True)[0]
        # The distances from the median are put in order by working inwards from both ends.
        low, high = 0, len(values) - 1
        for k in range(len(values) - 1, -1, -1):
            is_low = limits[p, 2] - values[low] > values[high] - limits[p, 2]
            source = low if is_low else high
            distances[k], folded[k] = abs(values[source] - limits[p, 2]), places[source]
            low, high = low + int(is_low), high - int(not is_low)
        _normal_scores(distances, table, scores)
        for k in range(len(values)):
            flat[int(folded[k])] = scores[k]
        out[p, 4] = _mixing(series, False)[1]


@lean_kernel
def _normal_scores(ranked: Floats, table: Floats, out: Floats) -> None:
    """Ties share their mean rank."""
    first = 0
    for last in range(len(ranked)):
        if last == len(ranked) - 1 or ranked[last + 1] > ranked[last]:
            out[first : last + 1] = table[first + last]
            first = last + 1


@lean_kernel
def _mixing(series: Floats, with_ess: bool) -> tuple[float, float]:
    """The ESS, by Geyer's initial monotone sequence of sums of two autocorrelations, and R-hat. It centres each row."""
    n_chains, length = series.shape
    total = squares = 0.0
    for chain in range(n_chains):
        mean = 0.0
        for i in range(length):
            mean += series[chain, i] / length
        for i in range(length):
            series[chain, i] -= mean
        total, squares = total + mean, squares + mean * mean
    within = _covariance(series, 0) * length / (length - 1)
    pooled = within * (length - 1) / length + (squares - total * total / n_chains) / (n_chains - 1)
    time, pair, even = -1.0, np.inf, 1.0
    for lag in range(0, (length - 1) // 2 * 2 - 2 if with_ess else 0, 2):
        own = even + 1 - (within - _covariance(series, lag + 1)) / pooled
        if not own > 0:
            break
        pair = min(pair, own)
        time, even = time + 2 * pair, 1 - (within - _covariance(series, lag + 2)) / pooled
    ess = series.size / max(time + max(even, 0.0), 1 / np.log10(series.size))
    return (ess if pooled > 1e-20 else np.nan), (np.sqrt(pooled / within) if within > 1e-20 else np.nan)


@lean_kernel
def _covariance(series: Floats, lag: int) -> float:
    total = 0.0
    for chain in range(len(series)):
        total += dot(series[chain, lag:], series[chain])
    return total / series.size
