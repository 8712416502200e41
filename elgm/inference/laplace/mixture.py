"""The posterior as a mixture, with a Gaussian for the latent field at each node."""

from dataclasses import dataclass, field

import numpy as np
from scipy import special

from elgm.engine.arrays import Floats, Ints
from elgm.inference.laplace.approximation import Laplace
from elgm.inference.laplace.correction import Moments
from elgm.inference.laplace.drawing import Node, affordable_steps, draw, find_pace, restore
from elgm.inference.laplace.hamiltonian import Pace
from elgm.inference.parallel.runner import Runner
from elgm.inference.problem import Problem

# Summaries of a larger grid take its modes exactly, and its Gaussians' slowly varying shapes from this many nodes.
_MOST_SUMMARY_NODES = 750
_NODES_PER_TASK = 16
_VALUES_PER_PIECE, _MOST_PIECES = 200_000, 4


@dataclass(eq=False)
class Mixture:
    """Only theta, the mode and the weight are kept for a node. Its factor is made again when it is drawn from."""

    theta: Floats
    mode: Floats
    weight: Floats
    correction: bool
    known: dict[int, Moments] = field(default_factory=dict, repr=False)
    tilt: Floats | float = 0.0  # At each node, the slope in theta of what the weights add to the log Laplace density.
    _pace: Pace | None = None

    def sample(self, runner: Runner, n_draws: int, seed: int, balanced: bool = False) -> Floats:
        """Rows of the latent field and then theta, in random order. `balanced` rows are dependent, to suit averages."""
        rng = np.random.default_rng([seed, 0])
        nodes, counts = _systematic(self.weight, n_draws, rng.random())
        draws = np.empty((n_draws, runner.problem.n_latent + runner.problem.n_hyper))
        places = np.split(rng.permutation(n_draws), np.cumsum(counts)[:-1])
        for node, rows, latent in zip(nodes, places, self._visit(runner, nodes, counts, seed, balanced), strict=True):
            draws[rows, : latent.shape[1]], draws[rows, latent.shape[1] :] = latent, self.theta[node]
        return draws

    def moments(self, runner: Runner, nodes: Ints) -> list[Moments]:
        missing = np.array([node for node in nodes if node not in self.known], dtype=np.int64)
        self._visit(runner, missing, np.zeros(len(missing), dtype=np.int64), 0)
        return [self.known[node] for node in nodes]

    def components(self, runner: Runner) -> tuple[Ints, Floats, Floats, Floats]:
        """The nodes that summaries use, with their weights and the latent field's means and variances."""
        nodes = np.flatnonzero(self.weight > 1e-7)
        weight = self.weight[nodes]
        if len(nodes) > _MOST_SUMMARY_NODES:
            nodes, weight = _thin(self.weight, _MOST_SUMMARY_NODES)
        moments = self.moments(runner, nodes)
        return (
            nodes,
            weight / weight.sum(),
            np.array([m.mean for m in moments]),
            np.array([m.variance for m in moments]),
        )

    def summarise(self, runner: Runner, probabilities: tuple[float, ...]) -> tuple[Floats, Floats, Floats]:
        """The mean, the sd and the quantiles of each latent value, with no sampling."""
        nodes, weight, means, variances = self.components(runner)
        modes = runner.problem.to_latent(self.mode)
        exact, thinned, shifted = _spread(self.weight, modes), _spread(weight, modes[nodes]), _spread(weight, means)
        mean, between = (shifted[k] + exact[k] - thinned[k] for k in range(2))
        sd = np.sqrt(weight @ variances + np.maximum(between, 0.0))
        means += exact[0] - thinned[0]
        quantiles = np.empty((len(probabilities), len(mean)))
        for part in np.array_split(np.arange(len(mean)), 1 + means.size // 500_000):
            for row, probability in enumerate(probabilities):
                quantiles[row, part] = _quantile(weight, means[:, part], np.sqrt(variances[:, part]), probability)
        return mean, sd, quantiles

    def spread_nodes(self, count: int, offset: float = 0.5) -> Ints:
        """This many nodes that together stand for all. A heavy one is repeated."""
        # In their own order, evenly spaced lattice points can all be alike.
        order = np.argsort((self.theta / np.maximum(self.theta.std(axis=0), 1e-9)).sum(axis=1), kind="stable")
        return order[np.repeat(*_systematic(self.weight[order], count, offset))]

    def node(self, number: int) -> Node:
        tilt = np.broadcast_to(self.tilt, self.theta.shape)[number]
        return Node(self.theta[number], self.mode[number], self.correction, self.known.get(number), tilt)

    def has_ridges(self, problem: Problem) -> bool:
        return self.correction and len(problem.ridge_means.output_constant) > 0

    def pace(self, runner: Runner) -> Pace | None:
        """That of the exact steps from each draw, if any are taken."""
        most = affordable_steps(runner.problem, len(self.weight)) if self.has_ridges(runner.problem) else 0
        if most and self._pace is None:
            task = [self.node(k) for k in np.unique(self.spread_nodes(8))], most
            [self._pace] = runner.map(_find_pace, [task], 8, "Drawing")
        return self._pace

    def _visit(self, runner: Runner, nodes: Ints, counts: Ints, seed: int, balanced: bool = False) -> list[Floats]:
        pace = self.pace(runner) if counts.any() else None
        n_pieces = min(counts.sum() * runner.problem.n_latent // _VALUES_PER_PIECE, _MOST_PIECES)
        if len(nodes) == 1 and n_pieces > 1 and self.has_ridges(runner.problem) and not balanced:
            return [self._draw_in_pieces(runner, int(nodes[0]), int(counts[0]), n_pieces, seed)]
        visits = [(self.node(node), count, [seed, 1, node]) for node, count in zip(nodes, counts, strict=True)]
        tasks = [(visits[i : i + _NODES_PER_TASK], pace, balanced) for i in range(0, len(visits), _NODES_PER_TASK)]
        results = [result for part in runner.map(_visit_nodes, tasks, len(nodes), "Drawing") for result in part]
        self.known.update({int(node): moments for node, (moments, _) in zip(nodes, results, strict=True)})
        return [draws for _, draws in results]

    def _draw_in_pieces(self, runner: Runner, node: int, count: int, n_pieces: int, seed: int) -> Floats:
        """Following ridges is most of the work at a lone node, and can be shared out."""
        self.moments(runner, np.array([node]))
        counts = [len(piece) for piece in np.array_split(np.arange(count), n_pieces)]
        tasks = [([(self.node(node), n, [seed, 1, node, k])], self._pace, False) for k, n in enumerate(counts)]
        return np.vstack([draws for [(_, draws)] in runner.map(_visit_nodes, tasks, count / 20, "Drawing")])


def _find_pace(laplace: Laplace, nodes: list[Node], most_steps: int) -> Pace:
    return find_pace(laplace, list(restore(laplace, nodes)), most_steps)


def _visit_nodes(
    laplace: Laplace, visits: list[tuple[Node, int, list[int]]], pace: Pace | None, balanced: bool
) -> list[tuple[Moments, Floats]]:
    results, restored = [], restore(laplace, [node for node, _, _ in visits])
    # Steps are taken at all the nodes together. Without them, few factors are kept at a time.
    for group in [visits] if pace else [[visit] for visit in visits]:
        gaussians, rngs = [next(restored) for _ in group], [np.random.default_rng(v[2]) for v in group]
        noises = [rng.standard_normal((v[1], laplace.problem.n_latent)) for rng, v in zip(rngs, group, strict=True)]
        draws = draw(laplace, gaussians, [_balance(noise) if balanced else noise for noise in noises], pace, rngs[0])
        results += [(one.moments, laplace.problem.to_latent(own)) for one, own in zip(gaussians, draws, strict=True)]
    return results


def _balance(noise: Floats) -> Floats:
    """Mirrored pairs, whose mean is exact. Where there are enough of them, their covariance is made exact too."""
    pairs = len(noise) // 2
    half = noise[:pairs]
    if pairs >= 20 + 2 * noise.shape[1]:
        half = np.linalg.solve(np.linalg.cholesky(half.T @ half / pairs), half.T).T
    return np.vstack([half, -half, noise[2 * pairs :]])


def _systematic(weight: Floats, count: int, offset: float) -> tuple[Ints, Ints]:
    """Resample with the least noise: the nodes that are drawn, and how often."""
    cumulative = np.cumsum(weight)
    drawn = np.searchsorted(cumulative, (np.arange(count) + offset) / count * cumulative[-1], side="right")
    return np.unique(drawn, return_counts=True)


def _thin(weight: Floats, count: int) -> tuple[Ints, Floats]:
    """An unbiased subset: every heavy node with its own weight, and light ones standing for their neighbours."""
    threshold = 1 / count
    for _ in range(20):
        heavy = weight >= threshold
        threshold = weight[~heavy].sum() / (count - heavy.sum())
    nodes = _systematic(np.minimum(weight, threshold), count, 0.5)[0]
    return nodes, np.maximum(weight[nodes], threshold)


def _spread(weight: Floats, values: Floats) -> tuple[Floats, Floats]:
    mean = weight @ values
    return mean, weight @ (values - mean) ** 2


def _quantile(weight: Floats, means: Floats, sds: Floats, probability: float) -> Floats:
    """Newton's method on the probit of each column's mixture, kept between the components' own quantiles."""
    target = special.ndtri(probability)
    own = means + target * sds
    low, high, value = own.min(axis=0), own.max(axis=0), weight @ own
    for _ in range(60):
        z = (value - means) / sds
        probit = special.ndtri(np.clip(weight @ special.ndtr(z), 1e-15, 1 - 1e-15))
        if abs(probit - target).max(initial=0.0) < 1e-6:
            break
        low, high = np.where(probit < target, value, low), np.where(probit < target, high, value)
        slope = weight @ (np.exp(-0.5 * z**2) / sds) * np.exp(0.5 * probit**2)
        proposal = value - (probit - target) / np.maximum(slope, 1e-300)
        value = np.where((proposal >= low) & (proposal <= high), proposal, (low + high) / 2)
    return value
