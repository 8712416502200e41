"""Points that fill the unit cube evenly, for any count: a rank-1 lattice, shifted at random and folded.

SciPy's Sobol points are even only in powers of two, and take longer to import than a small model takes to fit.
"""

import math
from functools import lru_cache

import numpy as np

from elgm.engine.arrays import Floats, Ints

_MOST_CANDIDATES = 48


def even_points(count: int, size: int, seed: list[int]) -> Floats:
    """Each row is uniform. Each column has two points in each of `count / 2` equal parts."""
    lattice = np.outer(np.arange(count), _generator(count, size)) % count / count
    shifted = (lattice + np.random.default_rng(seed).random(size)) % 1.0
    return 1 - abs(2 * shifted - 1)  # Folding makes every function periodic, which a lattice needs.


@lru_cache(maxsize=32)
def _generator(count: int, size: int) -> Ints:
    """Chosen one coordinate at a time, to lessen the worst error for smooth functions (Sloan and Reztsov 2002)."""
    candidates = np.array([k for k in range(1, count // 2 + 2) if math.gcd(k, count) == 1])
    candidates = np.random.default_rng(0).permutation(candidates)[: max(_MOST_CANDIDATES, 2 * size)]
    places = np.outer(candidates, np.arange(count)) % count / count
    # The weight falls with the size, so that pairs of coordinates count for more than larger groups.
    kernels = 1 + 2 * np.pi**2 * (places**2 - places + 1 / 6) / (2 + size)
    product, chosen = np.ones(count), []
    for _ in range(size):
        chosen.append(int(np.argmin(np.round(kernels @ product, 9))))
        product = product * kernels[chosen[-1]]
    return candidates[chosen]
