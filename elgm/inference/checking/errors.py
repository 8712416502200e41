"""From the walks' sums to the fit's errors, with their standard errors by the jackknife."""

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from elgm.engine.arrays import Bools, Floats, Ints
from elgm.inference.checking.walks import WALKERS_A_NODE, Quantities, Walk
from elgm.inference.laplace.approximation import Laplace
from elgm.inference.laplace.correction import mode_moves
from elgm.inference.laplace.mixture import Mixture
from elgm.inference.laplace.optimum import Optimum

MEAN, SD, SKEW = range(3)
# Beyond these nothing is gained by saying more, and a few wild draws would only blur the verdict.
_LARGEST = np.array([10.0, np.log(10.0), 5.0])[:, None]
_STEP = 1e-3
_GROUP_SIZES = (2, 8, 32)
_NODE_SHARE = 0.8  # The nodes are spread evenly, so they are better than independent ones.


class Group(NamedTuple):
    """Some quantities, and their mean error in one row. It is measured more surely than any one of theirs."""

    row: int
    members: Ints
    size: float
    noise: float


@dataclass(frozen=True, eq=False)
class Errors:
    """The fit less the truth: of means in sds, of log sds, and of skewnesses, in a row each.

    There is a column for each quantity, and then for each hyperparameter.
    """

    size: Floats
    noise: Floats
    n_hyper: int
    n_walkers: int
    n_draws: int
    groups: list[Group]

    def exceed(self, limits: Floats, chance: float) -> Bools:
        """Which are above their row's limit, so surely that noise would mark any at all only with this chance.

        The hyperparameters have half of the chance to themselves, as they are few and fail first.
        """
        n_others = self.size.shape[1] - self.n_hyper
        tests = 4 * len(limits) * np.repeat([n_others, self.n_hyper], [n_others, self.n_hyper])
        margin = -special.stdtrit(self.n_walkers - 1, chance / tests) * self.noise[: len(limits)]
        return abs(self.size[: len(limits)]) - margin > limits[:, None]


@dataclass(frozen=True, eq=False)
class Spread:
    """The hyperparameters' posterior as the fit has it, and how the quantities' modes move with them."""

    mean: Floats
    sd: Floats
    skewness: Floats
    correlation: Floats
    sensitivity: Floats  # A row for each hyperparameter, of which it is the effect of one sd.


def measure_spread(laplace: Laplace, mixture: Mixture, optimum: Optimum, quantities: Quantities) -> Spread:
    sd, mean = np.sqrt(np.diag(optimum.covariance)), mixture.weight @ mixture.theta
    correlation = optimum.covariance / np.outer(sd, sd)
    second, third = (mixture.weight @ (mixture.theta - mean) ** k for k in (2, 3))
    varied = second > 0.5 * sd**2
    sd = np.where(varied, np.sqrt(second), sd)
    steps = _STEP * np.vstack([np.zeros(len(sd)), np.diag(sd)])
    modes, theta = optimum.mode + mode_moves(laplace, optimum, steps), optimum.theta + steps
    values = quantities(laplace.problem.to_latent(modes), theta)
    return Spread(mean, sd, varied * third / sd**3, correlation, (values[1:] - values[0]) / _STEP)


def estimate(walks: list[Walk], spread: Spread, length: int) -> Errors:
    """From two walks, at different nodes."""
    errors = _replicates(walks, spread)
    count = sum(len(walk.theta) for walk in walks)
    # What shows at one or two nodes alone says little about the whole posterior.
    noise = np.maximum(_jackknife(errors[1 : 1 + count]), _NODE_SHARE * _jackknife(errors[1 + count :]))
    halves = [_replicates([walk], spread)[: 1 + len(walk.theta)] for walk in walks]
    return Errors(errors[0], noise, len(spread.sd), count, count * length, _groups(halves, len(spread.sd)))


def _replicates(walks: list[Walk], spread: Spread) -> Floats:
    """The errors from all the walkers, then without each, and then without each node."""
    theta, exact, drawn, slopes, tilt = (
        np.concatenate([getattr(walk, name) for walk in walks])
        for name in ("theta", "exact", "drawn", "slopes", "tilt")
    )
    count = len(theta)
    kept = np.vstack([np.ones(count), 1 - np.eye(count), 1 - np.eye(count // WALKERS_A_NODE).repeat(WALKERS_A_NODE, 1)])
    weights = kept / kept.sum(axis=1, keepdims=True)
    in_theta = _hyper_errors(weights, theta, slopes, tilt, spread)
    (true_mean, true_sd, true_skew), (mean, sd, skew) = _moments(weights, exact), _moments(weights, drawn)
    # Where theta is surely wrong, so is all that follows from it.
    mean = mean + (in_theta[:, MEAN] * _sureness(in_theta[: 1 + count, MEAN])) @ spread.sensitivity
    others = np.stack([(mean - true_mean) / true_sd, np.log(sd / true_sd), skew - true_skew], axis=1)
    # A quantity that never varies has no error. One that overflows in the fit's draws has the largest.
    is_fixed = ~(np.maximum(sd, true_sd)[0] > 1e-9 * abs(true_mean[0])) & np.isfinite(sd[0])
    others = np.where(is_fixed, 0.0, np.nan_to_num(others, nan=np.inf))
    return np.clip(np.concatenate([others, in_theta], axis=2), -_LARGEST, _LARGEST)


def _groups(halves: list[Floats], n_hyper: int) -> list[Group]:
    """Each half names the quantities that look worst to it, and the other half measures their mean error."""
    groups, n_others = [], halves[0].shape[2] - n_hyper
    for row, size in itertools.product((MEAN, SD), _GROUP_SIZES):
        own = [half[:, row, :n_others] for half in halves]
        worst = [np.argsort(2 * _jackknife(half[1:]) - abs(half[0]), kind="stable")[:size] for half in own]
        means = [(own[1 - k][:, worst[k]] * np.sign(own[k][0, worst[k]])).mean(axis=1) for k in range(2)]
        # The two must agree, as each has other nodes.
        (first, second), noises = (mean[0] for mean in means), [_jackknife(mean[1:]) for mean in means]
        noise = max(float(np.hypot(*noises)) / 2, abs(first - second) / 4)
        groups.append(Group(row, np.union1d(*worst), (first + second) / 2, noise))
    return groups


def _jackknife(replicates: Floats) -> Floats:
    return np.sqrt(len(replicates) - 1) * replicates.std(axis=0)


def _sureness(estimates: Floats) -> Floats:
    """0 for an estimate within 2.5 standard errors of nothing, rising to 1 at 3.5. Later rows leave a walker out."""
    return np.clip(2 - 12.5 * _jackknife(estimates[1:]) ** 2 / np.maximum(estimates[0] ** 2, 1e-300), 0.0, 1.0)


def _moments(weights: Floats, powers: Floats) -> tuple[Floats, Floats, Floats]:
    first, second, third = (weights @ powers[:, k] for k in range(3))
    sd = np.sqrt(np.maximum(second - first**2, 0.0))
    return first, sd, (third - 3 * first * second + 2 * first**3) / sd**3


def _hyper_errors(weights: Floats, theta: Floats, slopes: Floats, tilt: Floats, spread: Spread) -> Floats:
    """If the true log density is the fit's plus e, a mean moves by its covariance with e, to first order.

    Stein's identity turns that into a mean of e's slope, weighted by a kernel that is linear for a skewed density.
    """
    error, variance = _controlled(slopes)
    # What is left of the error is smooth in theta, so a node that is far noisier than the rest can be left to them.
    trust = 1 / (1 + variance / np.maximum(3 * np.quantile(variance, 0.75, axis=0), 1e-300))
    error = (error - tilt) * trust / trust.mean(axis=0)
    z = (theta - spread.mean) / spread.sd
    slope = error * spread.sd * np.maximum(1 + 0.5 * spread.skewness * z, 0.1)
    pull = slope @ spread.correlation
    shift = weights @ pull
    widening = 0.5 * (weights @ (z * pull) - (weights @ z) * shift)
    return -np.stack([shift, widening, np.zeros_like(shift)], axis=1)


def _controlled(slopes: Floats) -> tuple[Floats, Floats]:
    """Each walker's error in the slope, less what its control explains, and the variance of one draw at its node."""
    by_node = slopes.reshape(len(slopes) // WALKERS_A_NODE, WALKERS_A_NODE, *slopes.shape[1:]).mean(axis=1)
    e, c, ee, ec, cc = np.repeat(by_node, WALKERS_A_NODE, axis=0).transpose(1, 0, 2)
    coefficient = (ec - e * c) / np.maximum(cc - c**2, 1e-300)
    return slopes[:, 0] - coefficient * slopes[:, 1], np.maximum(ee - e**2 - coefficient * (ec - e * c), 0.0)
