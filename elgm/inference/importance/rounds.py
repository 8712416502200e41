"""Adaptive importance sampling over all the hyperparameters."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special
from scipy.interpolate import PchipInterpolator

from elgm.engine.arrays import Floats
from elgm.engine.lanes import WIDTH
from elgm.errors import FitError
from elgm.inference.importance.arms import find_arms
from elgm.inference.importance.balance import balance
from elgm.inference.importance.grid_density import GridDensity
from elgm.inference.importance.lattice import even_points
from elgm.inference.importance.pareto import smooth
from elgm.inference.importance.proposal import ProposalFamily
from elgm.inference.laplace.approximation import Laplace
from elgm.inference.laplace.correction import Moments, node_moments
from elgm.inference.laplace.nodes import NODE_TOLERANCE, ROUGH_TOLERANCE, ModeGuess, Nodes, expand_nodes
from elgm.inference.laplace.optimum import Optimum
from elgm.inference.laplace.profiles import Profile, cumulative, is_costly, trace_profiles
from elgm.inference.mending.bias import Bias
from elgm.inference.parallel.runner import Runner

# The first rounds' shares of the nodes, and the powers that widen their proposals so that they explore.
_ROUNDS = ((1 / 8, 0.7), (1 / 8, 0.85), (1 / 4, 0.95), (1 / 2, 1.0))
# Weights are poor with an ESS under this share of the nodes, or a Pareto shape over this.
_ENOUGH_ESS, _LIGHT_TAIL = 0.4, 0.7
_YIELD = 0.5  # The ESS that a late node adds.
_MUCH_LIFTED = 2.0  # In log density, at the end of a profile.


@dataclass(frozen=True, eq=False)
class Importance:
    """Weighted nodes. The log weights are smoothed, and their total is the evidence."""

    nodes: Nodes
    log_weight: Floats
    moments: dict[int, Moments]
    ess: float
    pareto_k: float
    n_rounds: int
    reliable: bool


class Rounds:
    """Draws nodes in rounds, each from a proposal fitted to all before it. Points are given along the axes."""

    def __init__(self, runner: Runner, optimum: Optimum, correction: bool, seed: int) -> None:
        self.runner, self.optimum, self.correction, self.seed = runner, optimum, correction, seed
        self.axes = _axes(optimum.covariance)
        self.profiles = trace_profiles(runner, optimum, self.axes)
        self.arms = find_arms(runner, optimum, self.axes, self.profiles)
        size = len(self.axes)
        self._aim(Bias())
        self._nodes = Nodes(np.zeros((0, size)), np.zeros((0, len(optimum.mode))), np.zeros(0), [])
        self._points, self._number = np.zeros((0, size)), 0
        self._gradients, self._is_lesson = np.zeros((0, size)), np.zeros(0, dtype=bool)
        self._moments: list[Moments | None] = []
        self._used: list[tuple[int, GridDensity]] = []

    def explore(self, n_nodes: int, max_nodes: int) -> Importance:
        """All but the last of the usual rounds."""
        while self._number < len(_ROUNDS) - 1:
            self._add_round(_ROUNDS[self._number][0] * n_nodes, max_nodes)
        return self._weighted(n_nodes)

    def sample(self, n_nodes: int, max_nodes: int, bias: Bias) -> Importance:
        """Add rounds while the weights are poor. The target is the log Laplace density plus `bias`."""
        if bias:
            self._aim(bias)
        # A costly model refits its proposal more often, as that costs less than one node.
        most = _ROUNDS[-2 if is_costly(self.runner.problem) else -1][0] * n_nodes
        while len(self._points) < n_nodes:
            self._add_round(most, max_nodes)
        while not (result := self._weighted(n_nodes)).reliable and len(self._points) < max_nodes:
            missing = (_ENOUGH_ESS * n_nodes - result.ess) / _YIELD + n_nodes / 8
            wanted = WIDTH * np.ceil(missing / WIDTH) if result.pareto_k <= _LIGHT_TAIL else most
            self._add_round(min(wanted, most), max_nodes)
        gradients = self._gradients + self._bias_slope(self._points)
        return replace(result, log_weight=balance(result.log_weight, self._points, gradients))

    def marginals(self, result: Importance) -> list[tuple[Floats, Floats]]:
        """Each hyperparameter's log density on a grid, for the latest `result`."""
        smooth_draws = self.theta(self.proposal(1.0).sample(even_points(4096, len(self.axes), [0])))
        return _marginals(smooth_draws, result.nodes.theta, special.softmax(result.log_weight))

    def laplace_mean(self) -> Floats:
        """That of theta, with no bias mended."""
        return np.asarray(special.softmax(self._weigh(Bias())[0]) @ self._nodes.theta)

    def share_guessed(self, bias: Bias) -> float:
        """The most that the bias adds to a profile's mass beyond where it was measured. Nodes may not reach there."""
        centre, share = self.optimum.theta, 0.0
        for j in bias.curves:
            tables = [_lifted(self.profiles[j], own, centre, self.axes[:, j]) for own in (Bias(), bias)]
            plain, lifted = (np.diff(cumulative(*table), prepend=0.0) for table in tables)
            is_guessed = bias.is_guessed(centre + np.outer(tables[0][0], self.axes[:, j]))[:, j]
            share = max(share, float(np.maximum(lifted - plain, 0.0) @ is_guessed))
        return share

    def _weighted(self, n_nodes: int) -> Importance:
        log_weight, ess, pareto_k = self._weigh(self._bias)
        # A heavy tail does no harm among weights that are all much alike.
        reliable = ess >= _ENOUGH_ESS * n_nodes and (pareto_k <= _LIGHT_TAIL or ess >= 0.5 * len(self._points))
        known = {node: own for node, own in enumerate(self._moments) if own is not None}
        return Importance(self._nodes, log_weight, known, ess, pareto_k, self._number, reliable)

    def _aim(self, bias: Bias) -> None:
        """Build the proposals on the target's profiles, which a large bias carries beyond the Laplace density's."""
        self._bias, centre = bias, self.optimum.theta
        ends = [
            centre + np.outer(one.distance[[0, -1]], axis) for one, axis in zip(self.profiles, self.axes.T, strict=True)
        ]
        short = [j for j, own in enumerate(ends) if bias(own).max() - bias(centre) > _MUCH_LIFTED]
        if short:
            for j, profile in zip(
                short, trace_profiles(self.runner, self.optimum, self.axes[:, short], bias), strict=True
            ):
                self.profiles[j] = profile
        tables = [_lifted(one, bias, centre, axis) for one, axis in zip(self.profiles, self.axes.T, strict=True)]
        covered = np.vstack([np.zeros(len(centre)), *(arm.points for arm in self.arms)])
        self._family = ProposalFamily(tables, 1.5 * covered)
        moves = np.vstack([profile.mode - self.optimum.mode for profile in self.profiles])
        self._guess = ModeGuess(self.optimum.mode, moves)

    def _bias_slope(self, points: Floats) -> Floats:
        return self._bias.slope(self.theta(points)) @ self.axes

    def _add_round(self, wanted: float, max_nodes: int) -> None:
        self._number += 1
        power = _ROUNDS[min(self._number, len(_ROUNDS)) - 1][1]
        power = (1 + power) / 2 if is_costly(self.runner.problem) else power
        count, main = min(int(np.ceil(wanted)), max_nodes - len(self._points)), self.proposal(power)
        # Arms take their other coordinates from the main proposal, so they wait until it has learned.
        sides = [(int(count * arm.share), arm) for arm in self.arms if self._number >= len(_ROUNDS)]
        batches = [(n, arm.proposal(main)) for n, arm in sides if n]
        new = []
        for n, proposal in [(count - sum(n for n, _ in batches), main), *batches]:
            self._used.append((n, proposal))
            new.append(proposal.sample(even_points(n, len(self.axes), [self.seed, 3, len(self._used)])))
        self._add_nodes(np.vstack(new), n_lessons=len(new[0]))

    def _weigh(self, bias: Bias) -> tuple[Floats, float, float]:
        """Against all the proposals together, so that the wide early ones guard the later ones' tails."""
        log_proposal = special.logsumexp([np.log(n) + one.log_density(self._points) for n, one in self._used], axis=0)
        log_ratio = self._nodes.log_density - log_proposal + np.linalg.slogdet(self.axes)[1]
        if not np.isfinite(log_ratio).any():
            raise FitError(f"All {len(log_ratio)} importance nodes failed. {self._nodes.failures[0]}")
        if bias:
            # Only the slope of the error is known, so the evidence stays as it was.
            tilted = log_ratio + bias(self._nodes.theta)
            log_ratio = tilted + special.logsumexp(log_ratio) - special.logsumexp(tilted)
        log_weight, pareto_k = smooth(log_ratio)
        log_weight[~np.isfinite(log_ratio)] = -np.inf
        return log_weight, float(1 / (special.softmax(log_weight) ** 2).sum()), pareto_k

    def theta(self, points: Floats) -> Floats:
        return self.optimum.theta + points @ self.axes.T

    def _add_nodes(self, points: Floats, n_lessons: int) -> None:
        """The proposal will learn from the first `n_lessons` points."""
        theta, terms = self.theta(points), _hats(self.profiles, points)
        size = 1 if is_costly(self.runner.problem) else WIDTH
        runs = [slice(start, start + size) for start in range(0, len(theta), size)]
        tasks = [(theta[run], self._guess(terms[run]), self._guess.centre, self.correction) for run in runs]
        parts, gradients, moments = zip(
            *self.runner.map(_evaluate_run, tasks, 2 * len(theta), "Importance nodes"), strict=True
        )
        gradient = np.vstack(gradients) @ self.axes
        is_lesson = np.isfinite(gradient).all(axis=1) & (np.arange(len(points)) < n_lessons)
        self._points, self._nodes = np.vstack([self._points, points]), self._nodes + sum(parts[1:], parts[0])
        self._gradients, self._is_lesson = np.vstack([self._gradients, gradient]), np.append(self._is_lesson, is_lesson)
        self._moments += [own for run in moments for own in run]

    def proposal(self, power: float) -> GridDensity:
        if self._is_lesson.sum() < 4:
            return self._family.tempered(power)
        points, log_density, gradients = (
            column[self._is_lesson] for column in (self._points, self._nodes.log_density, self._gradients)
        )
        log_density, gradients = log_density + self._bias(self.theta(points)), gradients + self._bias_slope(points)
        return self._family.fitted(points, log_density, gradients, power)


def _lifted(profile: Profile, bias: Bias, centre: Floats, axis: Floats) -> tuple[Floats, Floats]:
    """The target's log density on a grid. Beyond the profile's points its tails are the Laplace ones, which fall."""
    grid, log_density = profile.tabulate(tail_drop=25.0)
    if not bias:
        return grid, log_density
    log_density = log_density + bias(centre + np.outer(np.clip(grid, *profile.distance[[0, -1]]), axis))
    return grid, log_density - log_density.max()


def _axes(covariance: Floats) -> Floats:
    """Axes that stay on the coordinates, where the skewness lies, unless a correlation about halves a spread."""
    sd = np.sqrt(np.diag(covariance))
    correlation = covariance / np.outer(sd, sd)
    values, vectors = np.linalg.eigh(correlation)
    root = (vectors * np.sqrt(abs(values))) @ vectors.T
    sparse_root = np.where(abs(correlation) < 0.85, 0.0, root)
    stretch = np.linalg.svd(np.linalg.solve(root, sparse_root), compute_uv=False)
    return sd[:, None] * (sparse_root if stretch.min() > 1 / 3 and stretch.max() < 3 else root)


def _hats(profiles: list[Profile], points: Floats) -> Floats:
    """The weights that interpolate each profile's modes at each point."""
    pairs = zip(profiles, points.T, strict=True)
    return np.column_stack([np.interp(z, p.distance, hat) for p, z in pairs for hat in np.eye(len(p.distance))])


def _evaluate_run(
    laplace: Laplace, thetas: Floats, starts: Floats, centre: Floats, correction: bool
) -> tuple[Nodes, Floats, list[Moments | None]]:
    nodes = Nodes.failed(thetas, centre)
    gradients = np.full(thetas.shape, np.nan)
    moments: list[Moments | None] = [None] * len(thetas)
    # Without the correction, the point itself is the Gaussian's centre.
    tolerance = ROUGH_TOLERANCE if correction else NODE_TOLERANCE
    for i, found in enumerate(expand_nodes(laplace, thetas, starts, centre, tolerance)):
        nodes.record(i, found if isinstance(found, FitError) else found[0])
        if not isinstance(found, FitError):
            nodes.log_density[i] += found[1].gain
            gradients[i], moments[i] = found[1].gradient, node_moments(laplace, found[0], correction, found[1])
    return nodes, gradients, moments


def _marginals(smooth_draws: Floats, theta: Floats, weight: Floats) -> list[tuple[Floats, Floats]]:
    """Each hyperparameter's log density on a grid, from a smooth map of normal scores to its quantiles.

    Draws from a fitted proposal give smoother quantiles than the nodes do, but only the nodes are sure to be right.
    So those draws are taken only where they agree with the nodes.
    """
    scores, fine = np.linspace(-3, 3, 17), np.linspace(-4.5, 4.5, 601)
    levels, inside, tables = special.ndtr(scores), np.clip(fine, -3, 3), []
    for j, values in enumerate(theta.T):
        order = np.argsort(values)
        below = np.cumsum(weight[order]) - weight[order] / 2
        quantiles = np.quantile(smooth_draws[:, j], levels)
        gaps = (values[:, None] <= quantiles) - levels
        variance = np.maximum(weight**2 @ gaps**2, levels * (1 - levels) * (weight @ weight))
        if (abs(weight @ gaps) > 2.5 * np.sqrt(variance)).any():
            quantiles = np.interp(levels, below, values[order]) + 1e-3 * values.std() * scores
        curve = PchipInterpolator(scores, quantiles)
        slope = np.maximum(curve(inside, 1), 0.5 * np.diff(quantiles).min() / (scores[1] - scores[0]))
        # Nothing is known further out, and a long tail there would swamp a scale's mean and sd.
        slope = np.where(fine == inside, slope, np.minimum(slope, np.ptp(quantiles[4:-4]) / np.ptp(scores[4:-4])))
        tables.append((curve(inside) + slope * (fine - inside), -0.5 * fine**2 - np.log(slope)))
    return tables
