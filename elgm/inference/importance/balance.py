"""Takes much of the noise out of importance weights, with the gradients that the nodes have anyway.

For a bounded f, f'(z) + f(z) d log p / dz has mean zero under p (Stein's identity). The weights move as little as
possible, in entropy, to make that nearly so for a few f in each coordinate. Such f fix its place, spread and skew.
"""

import numpy as np
from scipy import special

from elgm.engine.arrays import Floats

# Each identity may be missed by a little, which keeps many of them from overfitting few nodes.
_SLACK = 3.0
_MOST_STEPS = 30
# Weights that need more than noise can explain are left as they are.
_LEAST_KEPT = 0.5


def balance(log_weight: Floats, points: Floats, gradients: Floats) -> Floats:
    """Log weights with the same total. `gradients` are those of the target's log density, a row for each point."""
    weight = special.softmax(log_weight)
    with np.errstate(all="ignore"):
        terms = _stein_terms(weight, points, gradients)
    if not np.isfinite(terms).all():
        return log_weight
    penalty = _SLACK * float(weight @ weight)

    def dual(multipliers: Floats) -> float:
        return float(special.logsumexp(log_weight + terms @ multipliers) + penalty * multipliers @ multipliers / 2)

    multipliers, balanced = np.zeros(terms.shape[1]), weight
    for _ in range(_MOST_STEPS):
        centred, slope = terms - balanced @ terms, balanced @ terms + penalty * multipliers
        step = np.linalg.solve((centred.T * balanced) @ centred + penalty * np.eye(len(slope)), slope)
        if slope @ step < 1e-10:
            break
        multipliers = min((multipliers - stride * step for stride in (1.0, 0.3, 0.03, 0.0)), key=dual)
        balanced = special.softmax(log_weight + terms @ multipliers)
    if weight @ weight < _LEAST_KEPT * (balanced @ balanced):
        return log_weight
    return np.asarray(special.log_softmax(log_weight + terms @ multipliers) + special.logsumexp(log_weight))


def _stein_terms(weight: Floats, points: Floats, gradients: Floats) -> Floats:
    centred = points - weight @ points
    sd = np.sqrt(weight @ centred**2)
    f, slope = np.tanh(centred / sd / 2), gradients * sd
    terms = np.hstack([slope, f * slope + (1 - f**2) / 2, f**2 * slope + f * (1 - f**2)])
    return terms / np.sqrt(weight @ terms**2)
