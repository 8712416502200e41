"""The Gaussian for the latent field at one node, with its mean corrected for skewness."""

from dataclasses import dataclass

import numpy as np

from elgm.engine.arrays import Floats, Ints
from elgm.inference.laplace.approximation import Expansion, Laplace, Point
from elgm.inference.laplace.optimum import Optimum

# How much more the energy may rise one sd to one side than to the other. 2 is a skewness of about 1.
_MOST_ASYMMETRY = 2.0
# Each test costs a solve. Any further large shifts go with the majority of those tested.
_MOST_TESTED = 50


@dataclass(frozen=True, eq=False)
class Moments:
    """Of each latent value at one node. `limited` lists those whose correction was too large to trust."""

    mean: Floats
    variance: Floats
    limited: Ints
    ridge_offset: Floats  # Empty without the correction, and NaN where that failed.


def node_moments(laplace: Laplace, point: Point, correction: bool, expansion: Expansion | None = None) -> Moments:
    """Pass the point's `expansion` if it is known already."""
    problem = laplace.problem
    mode, nothing = problem.to_latent(point.mode), np.zeros(0, dtype=np.int64)
    if not correction:
        inverse = point.factor.selected_inverse() if expansion is None else expansion.inverse
        return Moments(mode, problem.latent_variance(inverse), nothing, np.zeros(0))
    expansion = expansion or laplace.expand(point)
    variance, shift = problem.latent_variance(expansion.inverse), problem.to_latent(expansion.shift)
    sd = np.sqrt(variance)
    if not np.isfinite(shift).all():
        return Moments(mode, variance, np.arange(len(mode)), np.full_like(expansion.ridge_offset, np.nan))
    limited = _limit(laplace, point, shift, sd)
    return Moments(mode + shift, variance, limited, expansion.ridge_offset)


def _limit(laplace: Laplace, point: Point, shift: Floats, sd: Floats) -> Ints:
    """Cut to one sd the larger shifts of values that are far from Gaussian, and return their positions.

    Size alone discredits no shift: that of an intercept over thousands of groups is rightly many sds.
    """
    problem = laplace.problem
    large = np.flatnonzero(abs(shift) > sd)
    large = large[np.argsort(-abs(shift[large]) / sd[large], kind="stable")]
    skewed = np.zeros(len(large), dtype=bool)
    if not len(large):
        return large
    tested = large[:_MOST_TESTED]
    lines = point.factor.correlate(point.factor.whiten(problem.basis[tested].toarray())) / sd[tested, None]
    ends = np.hstack([point.mode + np.vstack([-lines, lines]), np.tile(point.theta, (2 * len(lines), 1))])
    energies = laplace.workspace.run(problem.objective.program, ends).reshape(2, -1)
    low, high = np.sort(np.where(np.isfinite(energies), energies, np.inf), axis=0) - point.energy
    skewed[: len(tested)] = ~(high < _MOST_ASYMMETRY * low)
    for element, line in zip(tested[skewed[: len(tested)]], lines[skewed[: len(tested)]], strict=True):
        # The other values follow as the Gaussian says, so that tight sums stay in place.
        excess = shift[element] / sd[element] - np.clip(shift[element] / sd[element], -1, 1)
        shift -= excess * problem.to_latent(line)
    skewed[_MOST_TESTED:] = skewed[:_MOST_TESTED].sum() > _MOST_TESTED / 2
    limited = np.sort(large[skewed])
    shift[limited] = np.clip(shift[limited], -sd[limited], sd[limited])
    return limited


def mode_moves(laplace: Laplace, optimum: Optimum, steps: Floats) -> Floats:
    """How the mode's coordinates move, for each row of small steps in theta from the optimum."""
    factor, theta = (
        laplace.restore(optimum.theta, optimum.mode).factor,
        optimum.theta + np.vstack([0 * steps[:1], steps]),
    )
    pulls = laplace.gradients(np.tile(optimum.mode, (len(theta), 1)), theta, in_theta=False)[1]
    return -factor.correlate(factor.whiten(pulls[1:] - pulls[0]))
