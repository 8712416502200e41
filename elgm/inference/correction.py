"""The Gaussian for the latent field at one node, with its mean corrected for skewness."""

from dataclasses import dataclass

import numpy as np

from elgm.engine.functions import Floats
from elgm.engine.rows import Ints
from elgm.inference.laplace import Expansion, Laplace, Point

_MOST_CONDITIONAL_LIMITS = 20


@dataclass(frozen=True, eq=False)
class Moments:
    """Of each latent value at one node. `limited` lists those whose correction was too large to trust."""

    mean: Floats
    variance: Floats
    limited: Ints


def node_moments(laplace: Laplace, point: Point, correction: bool, expansion: Expansion | None = None) -> Moments:
    """Pass the point's `expansion` if it is known already."""
    problem = laplace.problem
    mode, nothing = problem.to_latent(point.mode), np.zeros(0, dtype=np.int64)
    if not correction:
        inverse = point.factor.selected_inverse() if expansion is None else expansion.inverse
        return Moments(mode, problem.latent_variance(inverse), nothing)
    expansion = expansion or laplace.expand(point)
    variance, shift = problem.latent_variance(expansion.inverse), problem.to_latent(expansion.shift)
    sd = np.sqrt(variance)
    if not np.isfinite(shift).all():
        return Moments(mode, variance, np.arange(len(mode)))
    if (abs(shift) <= sd).all():
        return Moments(mode + shift, variance, nothing)
    # A shift of many sds is right for an intercept over many groups. What discredits one is that the energy is far
    # from quadratic along it, so that a Newton step from the shifted point does not lead back to the mode.
    laplace.energy(point.mode + expansion.shift, point.theta)
    back = problem.to_latent(point.factor.solve(laplace.workspace.gradient[: problem.n_latent]))
    limited = np.flatnonzero((abs(shift) > sd) & ~(abs(back - shift) < 0.5 * abs(shift)))
    return Moments(mode + _limit(laplace, point, shift, sd, limited), variance, limited)


def _limit(laplace: Laplace, point: Point, shift: Floats, sd: Floats, limited: Ints) -> Floats:
    """Cut these shifts to one sd. The other values follow as the Gaussian says, so that tight sums stay in place."""
    problem, shift = laplace.problem, shift.copy()
    for _ in range(min(len(limited), _MOST_CONDITIONAL_LIMITS)):
        worst = limited[(abs(shift) / sd)[limited].argmax()]
        excess = shift[worst] - np.clip(shift[worst], -sd[worst], sd[worst])
        if abs(excess) < 0.01 * sd[worst]:
            break
        covariance = problem.to_latent(point.factor.solve(problem.basis[[worst]].toarray()[0]))
        shift -= excess * covariance / covariance[worst]
    shift[limited] = np.clip(shift[limited], -sd[limited], sd[limited])
    return shift
