"""The six summaries of a quantity, from its values at the draws and at the mode."""

import numpy as np

from elgm import compiled

SUMMARIES = ["mean", "se", "median", "mode", "lower", "upper"]
_N_BINS = 256
_REACH_IN_SDS = 3.0


def summarise_rows(values: np.ndarray) -> np.ndarray:
    """Summarise each row of `values`, whose last column is the mode and whose others are draws.

    Returns one column for each of `SUMMARIES`. Quantiles are exact, and interpolate as numpy's and R's do by default.
    """
    values = np.require(values, float, ["C", "W"])
    positions = np.array([0.025, 0.5, 0.975]) * (values.shape[1] - 2)
    below, above = np.floor(positions).astype(np.int64), np.ceil(positions).astype(np.int64)
    ranks = np.union1d(below, above)
    mean, se, ranked = np.empty(len(values)), np.empty(len(values)), np.empty((len(values), len(ranks)))
    _describe(values, ranks, mean, se, ranked)
    start, end = ranked[:, ranks.searchsorted(below)], ranked[:, ranks.searchsorted(above)]
    lower, median, upper = (start + (positions - below) * (end - start)).T
    return np.column_stack([mean, se, median, values[:, -1], lower, upper])


def summarise_constants(values: np.ndarray) -> np.ndarray:
    """The same summaries of quantities that are known exactly."""
    return values[:, None] * np.array([name != "se" for name in SUMMARIES])


@compiled()
def _describe(values: np.ndarray, ranks: np.ndarray, mean: np.ndarray, se: np.ndarray, ranked: np.ndarray) -> None:
    """Fill in each row's mean, sd and draws of the given ranks, in a third of the time that sorting would take.

    A histogram shows which bins hold those ranks, and only the few draws in those bins are put in order.
    """
    bins, kept = np.empty(values.shape[1] - 1, np.uint8), np.empty(values.shape[1] - 1)
    counts, kept_ranks = np.empty(_N_BINS, np.int64), np.empty(len(ranks), np.int64)
    for row in range(len(values)):
        draws = values[row, :-1]
        mean[row], se[row] = _moments(draws)
        if not 0 < se[row] < np.inf:
            for k in range(len(ranks)):
                ranked[row, k] = mean[row]
            continue
        _histogram(draws, mean[row], se[row], bins, counts)
        _empty_unwanted_bins(counts, ranks, kept_ranks)
        n_kept = 0
        for i in range(len(draws)):
            if counts[bins[i]]:
                kept[n_kept] = draws[i]
                n_kept += 1
        _shell_sort(kept[:n_kept])
        for k in range(len(ranks)):
            ranked[row, k] = kept[kept_ranks[k]]


@compiled(reorder=True)
def _moments(draws: np.ndarray) -> tuple[float, float]:
    # Measuring from the first draw gives a constant its own value and no spread, exactly.
    total = squares = 0.0
    for i in range(len(draws)):
        total += draws[i] - draws[0]
    mean = draws[0] + total / len(draws)
    for i in range(len(draws)):
        squares += (draws[i] - mean) ** 2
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
