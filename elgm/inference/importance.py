"""Adaptive importance sampling over all the hyperparameters."""

from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.interpolate import PchipInterpolator

from elgm.engine.functions import Floats
from elgm.errors import FitError
from elgm.inference.correction import Moments, node_moments
from elgm.inference.grid_density import GridDensity
from elgm.inference.laplace import Laplace
from elgm.inference.nodes import ModeGuess, Nodes, evaluate_node
from elgm.inference.optimum import Optimum
from elgm.inference.parallel import Runner
from elgm.inference.pareto import smooth
from elgm.inference.profiles import Profile, trace_profiles
from elgm.inference.proposal import ProposalFamily

# The first rounds' shares of the nodes, and the powers that widen their proposals so that they explore.
_ROUNDS = ((1 / 8, 0.7), (1 / 8, 0.85), (1 / 4, 0.95), (1 / 2, 1.0))
_NODES_PER_TASK = 16


@dataclass(frozen=True, eq=False)
class Importance:
    """Weighted nodes. The log weights are smoothed, and their total is the evidence."""

    nodes: Nodes
    log_weight: Floats
    moments: dict[int, Moments]
    marginals: list[tuple[Floats, Floats]]
    ess: float
    pareto_k: float
    n_rounds: int
    reliable: bool


def sample_importance(
    runner: Runner, optimum: Optimum, n_nodes: int, max_nodes: int, correction: bool, seed: int
) -> Importance:
    """Draw nodes in rounds, each from a proposal fitted to all before it, and go on while the weights are poor."""
    axes = _axes(optimum.covariance)
    profiles = trace_profiles(runner, optimum, axes, relax=True)
    family, size = ProposalFamily(profiles), len(axes)
    guess = ModeGuess(optimum.mode, np.vstack([profile.mode - optimum.mode for profile in profiles]))
    nodes = Nodes(np.zeros((0, size)), np.zeros((0, len(optimum.mode))), np.zeros(0), [])
    points, gradients = np.zeros((2, 0, size))
    moments: list[Moments | None] = []
    rounds: list[tuple[int, GridDensity]] = []

    def learn(power: float) -> GridDensity:
        usable = np.isfinite(gradients).all(axis=1)
        return family.fitted(points[usable], gradients[usable], power) if usable.sum() > 3 else family.tempered(power)

    while True:
        share, power = _ROUNDS[min(len(rounds), len(_ROUNDS) - 1)]
        count = min(int(np.ceil(share * n_nodes)), max_nodes - len(points))
        rounds.append((count, learn(power)))
        new = rounds[-1][1].sample(_sobol(count, size, [seed, 3, len(rounds)]))
        for part, gradient, own in _evaluate(
            runner, optimum.theta + new @ axes.T, guess, _hats(profiles, new), correction
        ):
            nodes, gradients, moments = nodes + part, np.vstack([gradients, gradient @ axes]), moments + own
        points = np.vstack([points, new])
        if len(rounds) < len(_ROUNDS):
            continue
        # Each node is weighed against all the proposals together, so the wide early ones guard the later ones' tails.
        log_proposal = special.logsumexp([np.log(n) + proposal.log_density(points) for n, proposal in rounds], axis=0)
        log_weight, ess, pareto_k = _weigh(nodes, nodes.log_density - log_proposal + np.linalg.slogdet(axes)[1])
        # A heavy tail among weights that are all much alike does no harm.
        reliable = ess >= 0.4 * n_nodes and (pareto_k <= 0.7 or ess >= 0.5 * len(points))
        if reliable or len(points) >= max_nodes:
            break
    marginals = _marginals(optimum.theta + learn(1.0).sample(_sobol(8192, size, [0])) @ axes.T)
    known = {node: own for node, own in enumerate(moments) if own is not None}
    return Importance(nodes, log_weight, known, marginals, ess, pareto_k, len(rounds), reliable)


def _axes(covariance: Floats) -> Floats:
    """Axes that undo strong correlations and otherwise stay on the coordinates, where the skewness lies."""
    sd = np.sqrt(np.diag(covariance))
    correlation = covariance / np.outer(sd, sd)
    values, vectors = np.linalg.eigh(correlation)
    root = (vectors * np.sqrt(abs(values))) @ vectors.T
    sparse_root = np.where(abs(correlation) < 0.6, 0.0, root)
    stretch = np.linalg.svd(np.linalg.solve(root, sparse_root), compute_uv=False)
    return sd[:, None] * (sparse_root if 1 / 3 < stretch.min() and stretch.max() < 3 else root)


def _sobol(count: int, size: int, seed: list[int]) -> Floats:
    from scipy.stats import qmc  # It takes long to import, and worker processes do not need it.

    return qmc.Sobol(size, seed=np.random.default_rng(seed)).random_base2(int(np.ceil(np.log2(count))))[:count]


def _hats(profiles: list[Profile], points: Floats) -> Floats:
    """The weights that interpolate each profile's modes at each point."""
    pairs = zip(profiles, points.T, strict=True)
    return np.column_stack([np.interp(z, p.distance, hat) for p, z in pairs for hat in np.eye(len(p.distance))])


def _evaluate(
    runner: Runner, theta: Floats, guess: ModeGuess, terms: Floats, correction: bool
) -> list[tuple[Nodes, Floats, list[Moments | None]]]:
    runs = [slice(start, start + _NODES_PER_TASK) for start in range(0, len(theta), _NODES_PER_TASK)]
    tasks = [(theta[run], guess(terms[run]), guess.centre, correction) for run in runs]
    return runner.map(_evaluate_run, tasks, 2 * len(theta), "Importance nodes")


def _evaluate_run(
    laplace: Laplace, thetas: Floats, starts: Floats, centre: Floats, correction: bool
) -> tuple[Nodes, Floats, list[Moments | None]]:
    nodes = Nodes(thetas, np.tile(centre, (len(thetas), 1)), np.full(len(thetas), -np.inf), [])
    gradients = np.full(thetas.shape, np.nan)
    moments: list[Moments | None] = [None] * len(thetas)
    for i, theta in enumerate(thetas):
        try:
            point = evaluate_node(laplace, theta, starts[i], centre, None)
        except FitError as error:
            nodes.failures.append(str(error))
            continue
        expansion = laplace.expand(point)
        nodes.mode[i], nodes.log_density[i], gradients[i] = point.mode, point.log_density, expansion.gradient
        moments[i] = node_moments(laplace, point, correction, expansion)
    return nodes, gradients, moments


def _weigh(nodes: Nodes, log_ratio: Floats) -> tuple[Floats, float, float]:
    if not np.isfinite(log_ratio).any():
        raise FitError(f"All {len(log_ratio)} importance nodes failed. {nodes.failures[0]}")
    log_weight, pareto_k = smooth(log_ratio)
    log_weight[~np.isfinite(log_ratio)] = -np.inf
    return log_weight, float(1 / (special.softmax(log_weight) ** 2).sum()), pareto_k


def _marginals(draws: Floats) -> list[tuple[Floats, Floats]]:
    """Each column's log density on a grid, from a smooth map of normal scores to its quantiles."""
    scores, fine = np.linspace(-3, 3, 17), np.linspace(-4.5, 4.5, 601)
    inside, tables = np.clip(fine, -3, 3), []
    for quantiles in np.quantile(draws, special.ndtr(scores), axis=0).T:
        curve = PchipInterpolator(scores, quantiles)
        slope = np.maximum(curve(inside, 1), 0.5 * np.diff(quantiles).min() / (scores[1] - scores[0]))
        tables.append((curve(inside) + slope * (fine - inside), -0.5 * fine**2 - np.log(slope)))
    return tables
