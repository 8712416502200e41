"""Surveys and new nodes in turn, until the nodes lie where the bias has been measured."""

from typing import NamedTuple

import numpy as np
from scipy import special

from elgm.engine.arrays import Floats
from elgm.inference.importance.rounds import Importance, Rounds
from elgm.inference.laplace.mixture import Mixture
from elgm.inference.laplace.profiles import is_costly
from elgm.inference.mending.bias import Bias, fit_bias
from elgm.inference.mending.survey import Survey, take_survey

_MOST_SURVEYS = 5
# In sds: a bias that moves no mean further than the first is left alone, and one within the second needs no new survey.
_SLIGHT, _SETTLED = 0.15, 0.4
# A costly model's survey has so few nodes that it would not resolve a smaller move. The check still follows.
_SETTLED_IF_COSTLY = 0.8
# The weight that may lie beyond the surveyed nodes, where the bias is only guessed, as so many of those nodes.
_NODES_BEYOND = 2.0


class Mending(NamedTuple):
    bias: Bias
    moves: Floats  # Of each hyperparameter's mean, from the Laplace approximation's.
    sizes: Floats  # The same, unsigned and in sds.
    is_settled: bool


def mend(rounds: Rounds, nodes: Importance, n_nodes: int, max_nodes: int) -> Mending:
    """From nodes that are weighted by the Laplace density alone."""
    surveys: list[Survey] = []
    stays = 0
    bias, settled = Bias(), _SETTLED_IF_COSTLY if is_costly(rounds.runner.problem) else _SETTLED
    while True:
        theta, weight = nodes.nodes.theta, special.softmax(nodes.log_weight)
        mixture = Mixture(theta, nodes.nodes.mode, weight, rounds.correction, nodes.moments)
        n_steps = surveys[0].n_steps if surveys else None
        surveys.append(take_survey(rounds.runner, mixture, [rounds.seed, 12, len(surveys)], n_steps))
        old, bias = bias, fit_bias(np.vstack([s.theta for s in surveys]), np.concatenate([s.slopes for s in surveys]))
        new = special.softmax(nodes.log_weight + bias(theta) - old(theta))
        sd = np.maximum(np.sqrt(weight @ (theta - weight @ theta) ** 2), 1e-300)
        distance, moves = abs((new - weight) @ theta / sd).max(), new @ theta - rounds.laplace_mean()
        # The profiles leave out how biases combine, so nodes that are twice aimed anew, and stay, overrule them.
        stays = stays + 1 if distance < settled and old else 0
        is_covered = stays >= 2 or rounds.share_guessed(bias) * len(surveys[-1].theta) < _NODES_BEYOND
        is_settled = distance < settled and is_covered
        if is_settled and len(surveys) == 1 and distance < _SLIGHT:
            return Mending(Bias(), 0 * sd, 0 * sd, True)
        if is_settled or len(surveys) == _MOST_SURVEYS:
            return Mending(bias, moves, abs(moves) / sd, is_settled)
        nodes = rounds.sample(n_nodes, max_nodes, bias)
