"""Pareto smoothing of importance weights (Vehtari, Simpson, Gelman, Yao and Gabry 2024)."""

import numpy as np
from scipy import special

from elgm.engine.arrays import Floats


def smooth(log_weight: Floats) -> tuple[Floats, float]:
    """Replace the largest weights by quantiles of a generalised Pareto fit to them. Also returns its shape, k."""
    count = int(np.ceil(min(0.2 * len(log_weight), 3 * np.sqrt(len(log_weight)))))
    top, order = log_weight.max(), np.argsort(log_weight, kind="stable")
    tail, cutoff = order[-count:], np.exp(log_weight[order[-count - 1]] - top)
    excess = np.exp(log_weight[tail] - top) - cutoff
    if count < 5 or not excess[int(count / 4 + 0.5) - 1] > 1e-300:
        # Tied weights have no tail to fit: either all are equal, or a few dwarf the rest.
        return log_weight, 0.0 if cutoff > 0.5 else 1.0
    shape, scale = _fit(excess)
    quantiles = scale * special.boxcox(1 / (1 - (np.arange(count) + 0.5) / count), shape)
    smoothed = log_weight.copy()
    smoothed[tail] = top + np.minimum(np.log(quantiles + cutoff), 0.0)
    return smoothed, shape


def _fit(excess: Floats) -> tuple[float, float]:
    """Zhang and Stephens's (2009) posterior mean for sorted values, with the shape shrunk a little towards 0.5."""
    count, size = len(excess), 30 + int(np.sqrt(len(excess)))
    spread = (1 - np.sqrt(size / (np.arange(size) + 0.5))) / (3 * excess[int(count / 4 + 0.5) - 1])
    rates = 1 / excess[-1] + spread
    shapes = np.log1p(-rates[:, None] * excess).mean(axis=1)
    rate = special.softmax(count * (np.log(-rates / shapes) - shapes - 1)) @ rates
    shape = np.log1p(-rate * excess).mean()
    return float((count * shape + 5) / (count + 10)), float(-shape / rate)
