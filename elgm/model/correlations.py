"""Between a block's correlations, which users see, and its partial correlations, which are free of each other.

Each pair's partial correlation is given the terms before both (a C-vine). Any values between -1 and 1 then make a
positive definite matrix, and under LKJ they are independent.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from elgm.engine.arrays import Floats

# For each term that a pair is conditioned on, in order: the columns of that term's partial correlations with the two.
Given = Sequence[tuple[int, int]]


def to_correlations(partials: Floats, conditioned: Mapping[int, Given]) -> None:
    """Replace the columns that are conditioned on others."""
    for column, given in reversed(list(conditioned.items())):
        for first, second in reversed(given):
            a, b = partials[:, first], partials[:, second]
            partials[:, column] = partials[:, column] * np.sqrt((1 - a**2) * (1 - b**2)) + a * b


def to_partial(correlation: Floats, given: Sequence[tuple[Floats, Floats]]) -> Floats:
    """It lies outside -1 to 1 if the matrix is not positive definite."""
    for a, b in given:
        correlation = (correlation - a * b) / np.sqrt((1 - a**2) * (1 - b**2))
    return correlation
