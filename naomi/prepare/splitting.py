"""Splitting counts over intervals into quarter-years, through a monotone cubic of their running total."""

import numpy as np


def split_counts(counts: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Split the last axis, whose intervals are `widths` steps wide, into single steps. No count may be negative.

    The cubic is Hermite's, with the slopes of a spline clipped so that it never falls (Hyman 1983).
    """
    secants = counts / widths
    padded = np.concatenate([secants[..., :1], secants, secants[..., -1:]], axis=-1)
    slopes = np.clip(secants @ _spline_slopes(widths).T, 0, 3 * np.minimum(padded[..., :-1], padded[..., 1:]))

    interval = np.repeat(np.arange(len(widths)), widths)
    step = np.arange(len(interval)) - (np.cumsum(widths) - widths)[interval]
    start, end = (_hermite((step + offset) / widths[interval]) for offset in (0, 1))
    rise, left, right = (end - start) * widths[interval]
    # Taken within each interval and not from the running total, so that a count of 0 splits into exact zeros.
    parts = rise * secants[..., interval] + left * slopes[..., interval] + right * slopes[..., interval + 1]
    return np.maximum(parts, 0)


def _hermite(t: np.ndarray) -> np.ndarray:
    """The weights of an interval's secant, and of the slopes at its two ends."""
    return np.array([t * t * (3 - 2 * t), t * (1 - t) ** 2, t * t * (t - 1)])


def _spline_slopes(widths: np.ndarray) -> np.ndarray:
    """The matrix from the secants to the slopes of Forsythe, Malcolm and Moler's cubic spline.

    On each end interval its third derivative is that of the cubic through the four points at that end.
    """
    n, h = len(widths), widths.astype(float)
    if n == 1:
        return np.ones((2, 1))
    secant, system, known = np.eye(n), np.zeros((n + 1, n + 1)), np.zeros((n + 1, n))
    for i in range(1, n):
        system[i, i - 1 : i + 2] = h[i], 2 * (h[i - 1] + h[i]), h[i - 1]
        known[i] = 3 * (h[i] * secant[i - 1] + h[i - 1] * secant[i])
    second = np.diff(secant, axis=0) / (h[1:] + h[:-1])[:, None]
    third = np.diff(second, axis=0) / (h[2:] + h[1:-1] + h[:-2])[:, None] if n > 2 else np.zeros((1, n))
    system[0, :2] = system[-1, -2:] = 1
    for end in 0, -1:
        known[end] = 2 * secant[end] + h[end] ** 2 * third[end]
    return np.linalg.solve(system, known)
