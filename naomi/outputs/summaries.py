"""The six summaries of a quantity, from its values at the draws and at the mode."""

from typing import NamedTuple

import numpy as np

from elgm import compiled
from naomi.outputs.bit_masks import BLOCK, MOST_BLOCKS, count_above, lowest_bit, mask_above

SUMMARIES = ["mean", "se", "median", "mode", "lower", "upper"]
_MEAN, _SE, _MEDIAN, _MODE, _LOWER, _UPPER = range(len(SUMMARIES))
_LAST_BIN = 127  # Bins run from minus this, which leaves one value of a signed byte for padding.
_REACH_IN_SDS = 3.0


class Workspace(NamedTuple):
    """For one thread. Quantile q lies `weights[q]` of the way from the draw of rank `ranks[q]` to the next."""

    ranks: np.ndarray
    weights: np.ndarray
    bins: np.ndarray
    kept: np.ndarray
    below: np.ndarray


def new_workspace(n_draws: int) -> Workspace:
    positions = np.array([0.025, 0.5, 0.975]) * (n_draws - 1)
    bins = np.full(-(-n_draws // BLOCK) * BLOCK, -_LAST_BIN - 1, np.int8)
    return Workspace(
        positions.astype(np.int64), positions % 1, bins, np.empty((2, n_draws)), np.empty((2, 3), np.int64)
    )


def summarise_rows(values: np.ndarray) -> np.ndarray:
    """Summarise each row of `values`, whose last column is the mode and whose others are draws.

    Returns one column for each of `SUMMARIES`. Quantiles are exact, and interpolate as numpy's and R's do by default.
    """
    summaries = np.empty((len(values), len(SUMMARIES)))
    _summarise_rows(np.require(values, float, ["C", "W"]), new_workspace(values.shape[1] - 1), summaries)
    return summaries


@compiled(makes_arrays=False)
def _summarise_rows(values: np.ndarray, work: Workspace, out: np.ndarray) -> None:
    for row in range(len(values)):
        summarise_row(values[row], work, out[row])


@compiled(makes_arrays=False)
def summarise_row(values: np.ndarray, work: Workspace, out: np.ndarray) -> None:
    """Each draw gets a bin of one byte. Counting finds a quantile's bins, and only their few draws are compared."""
    draws = values[:-1]
    mean, se = _moments(draws)
    out[_MEAN] = out[_LOWER] = out[_MEDIAN] = out[_UPPER] = mean
    out[_SE], out[_MODE] = se, values[-1]
    if not 0 < se < np.inf:
        return
    scale, bins = _LAST_BIN / (_REACH_IN_SDS * se), work.bins
    for i in range(len(draws)):
        bins[i] = np.int32(min(max((draws[i] - mean) * scale, -_LAST_BIN), _LAST_BIN))
    # Bisect for the last bin that lies wholly below each quantile. The three searches need not wait for one another.
    below, n_below = work.below[0], work.below[1]
    for q in range(3):
        below[q], n_below[q] = -_LAST_BIN - 1, 0
    for power in range(7, -1, -1):
        for q in range(3):
            step = 1 << power
            count = len(draws) - _count_above(bins, below[q] + step)
            is_below = count <= work.ranks[q]
            below[q], n_below[q] = below[q] + step * is_below, max(n_below[q], count * is_below)
    for q in range(3):
        n_kept = _keep_next(draws, bins, below[q], work.ranks[q] + 2, work.kept[0])
        start, end = _select_pair(work.kept, n_kept, work.ranks[q] - n_below[q])
        out[(_LOWER, _MEDIAN, _UPPER)[q]] = start + work.weights[q] * (end - start)


@compiled(reorder=True, makes_arrays=False)
def _moments(draws: np.ndarray) -> tuple[float, float]:
    # Measuring from the first draw keeps the squares' digits, and gives a constant no spread, exactly.
    total = squares = 0.0
    for i in range(len(draws)):
        gap = draws[i] - draws[0]
        total += gap
        squares += gap * gap
    shift = total / len(draws)
    return draws[0] + shift, np.sqrt(abs(squares - total * shift) / (len(draws) - 1))


@compiled(makes_arrays=False)
def _keep_next(draws: np.ndarray, bins: np.ndarray, below: int, enough: int, kept: np.ndarray) -> int:
    """Copy the draws in the bins after `below`, until that many lie in or below those. Returns how many were copied."""
    last = below + 1
    while len(draws) - _count_above(bins, last) < enough:
        last += 1
    n_kept = 0
    for block in range(len(bins) // BLOCK):
        mask = mask_above(bins, block, below) & ~mask_above(bins, block, last)
        while mask:
            kept[np.uint64(n_kept)] = draws[np.uint64(block * BLOCK + lowest_bit(mask))]
            n_kept += 1
            mask &= mask - 1
    return n_kept


@compiled(makes_arrays=False)
def _count_above(bins: np.ndarray, limit: int) -> int:
    count, start, n_blocks = 0, 0, len(bins) // BLOCK
    while start < n_blocks:
        count += count_above(bins, start, min(start + MOST_BLOCKS, n_blocks), limit)
        start += MOST_BLOCKS
    return count


@compiled(makes_arrays=False)
def _select_pair(kept: np.ndarray, size: int, rank: int) -> tuple[float, float]:
    """The values of this rank and the next, counted from 0, among the first `size` of the first row.

    It is quickselect, with the second row as scratch space.
    """
    row, above = 0, np.inf
    while True:
        pivot, n_less, n_more = kept[row, size // 2], 0, 0
        for i in range(size):  # A branch here would be mispredicted half the time.
            value = kept[row, i]
            kept[row, np.uint64(n_less)] = kept[1 - row, np.uint64(n_more)] = value
            n_less += value < pivot
            n_more += value > pivot
        first_more = size - n_more
        if rank < n_less:
            size, above = n_less, pivot
        elif rank >= first_more:
            row, size, rank = 1 - row, n_more, rank - first_more
        else:
            break
    for i in range(n_more):
        above = min(above, kept[1 - row, i])
    return pivot, pivot if rank + 1 < first_more else above
