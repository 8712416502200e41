"""The six summaries of a quantity, from its values at the draws and at the mode."""

import numpy as np

SUMMARIES = ["mean", "se", "median", "mode", "lower", "upper"]
_PROBABILITIES = np.array([0.5, 0.025, 0.975])


def summarise_rows(values: np.ndarray) -> np.ndarray:
    """Summarise each row of `values`, whose last column is the mode and whose others are draws.

    Returns one column for each of `SUMMARIES`. Quantiles interpolate linearly, as numpy's and R's do by default.
    """
    # A vectorised sort of each row is several times faster than np.quantile's partitions.
    draws = np.sort(values[:, :-1], axis=1)
    last = draws.shape[1] - 1
    below = (_PROBABILITIES * last).astype(int)
    start, end = draws[:, below], draws[:, np.minimum(below + 1, last)]
    median, lower, upper = (start + (_PROBABILITIES * last - below) * (end - start)).T

    # Measuring from the median keeps the variance accurate, and exactly 0 for a constant.
    draws -= median[:, None]
    shift = draws.mean(axis=1)
    squares = np.einsum("ij,ij->i", draws, draws) - draws.shape[1] * shift**2
    se = np.sqrt(np.maximum(squares, 0) / last)
    return np.column_stack([median + shift, se, median, values[:, -1], lower, upper])


def summarise_constants(values: np.ndarray) -> np.ndarray:
    """The same summaries of quantities that are known exactly."""
    return values[:, None] * np.array([name != "se" for name in SUMMARIES])
