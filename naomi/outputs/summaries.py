"""The six summaries of a quantity, from its values at the draws and at the mode."""

from typing import NamedTuple

import numpy as np

from elgm import compiled

SUMMARIES = ["mean", "se", "median", "mode", "lower", "upper"]
_MEAN, _SE, _MEDIAN, _MODE, _LOWER, _UPPER = range(len(SUMMARIES))
_N_BINS = 256
_REACH_IN_SDS = 3.0


class Workspace(NamedTuple):
    """For one thread. Quantile q lies `weights[q]` of the way between the draws of two ranks, at `ends[q]`."""

    ranks: np.ndarray
    ends: np.ndarray
    weights: np.ndarray
    bins: np.ndarray
    counts: np.ndarray
    kept: np.ndarray
    kept_ranks: np.ndarray


def new_workspace(n_draws: int) -> Workspace:
    positions = np.array([0.025, 0.5, 0.975]) * (n_draws - 1)
    ranks, ends = np.unique(np.array([np.floor(positions), np.ceil(positions)], np.int64).T, return_inverse=True)
    bins, counts, kept = np.empty(n_draws, np.uint8), np.empty(_N_BINS, np.int64), np.empty(n_draws)
    return Workspace(ranks, ends.reshape(3, 2).copy(), positions % 1, bins, counts, kept, np.empty_like(ranks))


def summarise_rows(values: np.ndarray) -> np.ndarray:
    """Summarise each row of `values`, whose last column is the mode and whose others are draws.

    Returns one column for each of `SUMMARIES`. Quantiles are exact, and interpolate as numpy's and R's do by default.
    """
    summaries = np.empty((len(values), len(SUMMARIES)))
    _summarise_rows(np.require(values, float, ["C", "W"]), new_workspace(values.shape[1] - 1), summaries)
    return summaries


@compiled()
def _summarise_rows(values: np.ndarray, work: Workspace, out: np.ndarray) -> None:
    for row in range(len(values)):
        summarise_row(values[row], work, out[row])


@compiled()
def summarise_row(values: np.ndarray, work: Workspace, out: np.ndarray) -> None:
    """A histogram shows which bins hold the quantiles, and only the few draws in those bins are put in order."""
    draws, bins, counts, kept = values[:-1], work.bins, work.counts, work.kept
    mean, se = _moments(draws)
    out[_MEAN] = out[_LOWER] = out[_MEDIAN] = out[_UPPER] = mean
    out[_SE], out[_MODE] = se, values[-1]
    if not 0 < se < np.inf:
        return
    _histogram(draws, mean, se, bins, counts)
    _empty_unwanted_bins(counts, work.ranks, work.kept_ranks)
    n_kept = 0
    for i in range(len(draws)):
        if counts[bins[i]]:
            kept[n_kept] = draws[i]
            n_kept += 1
    _shell_sort(kept[:n_kept])
    for q, column in enumerate((_LOWER, _MEDIAN, _UPPER)):
        start, end = kept[work.kept_ranks[work.ends[q, 0]]], kept[work.kept_ranks[work.ends[q, 1]]]
        out[column] = start + work.weights[q] * (end - start)


@compiled(reorder=True)
def _moments(draws: np.ndarray) -> tuple[float, float]:
    # Measuring from the first draw gives a constant its own value and no spread, exactly.
    total = squares = 0.0
    for i in range(len(draws)):
        total += draws[i] - draws[0]
    mean = draws[0] + total / len(draws)
    for i in range(len(draws)):
        squares += (draws[i] - mean) * (draws[i] - mean)
    return mean, np.sqrt(squares / (len(draws) - 1))


@compiled()
def _histogram(draws: np.ndarray, mean: float, sd: float, bins: np.ndarray, counts: np.ndarray) -> None:
    scale = _N_BINS / (2 * _REACH_IN_SDS * sd)
    for i in range(len(draws)):
        bins[i] = np.int32(min(max((draws[i] - mean) * scale + _N_BINS / 2, 0.0), _N_BINS - 1.0))
    for position in range(_N_BINS):
        counts[position] = 0
    for i in range(len(draws)):
        counts[bins[i]] += 1


@compiled()
def _empty_unwanted_bins(counts: np.ndarray, ranks: np.ndarray, kept_ranks: np.ndarray) -> None:
    """Keep the bins that hold the ascending `ranks`, and work out those ranks among the draws that remain."""
    k = seen = dropped = 0
    for position in range(_N_BINS):
        seen += counts[position]
        if k == len(ranks) or ranks[k] >= seen:
            dropped += counts[position]
            counts[position] = 0
        while k < len(ranks) and ranks[k] < seen:
            kept_ranks[k] = ranks[k] - dropped
            k += 1


@compiled()
def _shell_sort(values: np.ndarray) -> None:
    # Numba's own sort takes seconds to compile, and allocates on every call.
    gap = len(values)
    while gap > 1:
        gap = max(gap // 3, 1)
        for i in range(gap, len(values)):
            value, j = values[i], i
            while j >= gap and values[j - gap] > value:
                values[j] = values[j - gap]
                j -= gap
            values[j] = value
