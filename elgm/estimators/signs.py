"""Signs of a poor Laplace approximation that cost next to nothing."""

import numpy as np
from scipy import special

from elgm.effects.base import IID
from elgm.effects.fixed import Fixed
from elgm.engine.arrays import Bools, Floats
from elgm.inference.importance.rounds import Importance
from elgm.inference.laplace.correction import Moments, mode_moves
from elgm.inference.laplace.profiles import is_costly
from elgm.inference.mending.loop import Mending
from elgm.inference.problem import Problem
from elgm.model.binding import Binding
from elgm.posterior.base import Mode
from elgm.posterior.mixture import MixturePosterior

# The error in a block's scale, in sds, grows as the root of its size times its mean squared correction. In trials on
# binary and Poisson clusters it was over half an sd wherever that product passed this.
_SKEWED_BLOCK = 0.2
# Where rows are compared with each other, as in Cox's model, a shift of all values cancels, and so hides their skew.
# There the error was over a fifth of an sd where the root of the size, over the rows for each value, passed this.
_FEW_ROWS_EACH = 6.0
_FEWEST_VALUES = 20
# A mending is large beyond both of these, in sds and on a log scale.
_MUCH_MENDED, _LONG_MOVE = 0.5, 0.15
_TIED, _STEP = 2.0, 1e-3
# In trials on summed counts, a value whose correction passed this many sds was off by as much, and the others were not.
_BENT = 0.5
# With so few hyperparameters the proposal fits closely, and a Pareto shape over this means that it lacks a region.
_FEW_HYPERPARAMETERS, _MISSED_TAIL = range(2, 9), 1.0


def limited_corrections(mode: Mode, moments: list[Moments]) -> tuple[int, list[str]]:
    limited = sorted({int(element) for node in moments for element in node.limited})
    names = ", ".join(mode.problem.latent_names[i] for i in limited[:5]) + ", ..." * (len(limited) > 5)
    note = (
        f"The mean correction was too large to trust, and was limited to one standard deviation, for {names} "
        f"({len(limited)} in all). Their posteriors are far from Gaussian, as for a group with no events. "
        "Use a tighter prior, Auto or NUTS."
    )
    return len(limited), [note] if limited else []


def skewed_blocks(mode: Mode, latent_mode: Floats, moments: Moments) -> list[str]:
    names = _skewed(mode.binding, (moments.mean - latent_mode) ** 2 / moments.variance)
    note = (
        f"Many values of {', '.join(names)} rest on little data and are skewed, so the Laplace approximation may be "
        "biased, above all in their scale. LaplaceImportance or check() measures that, and Auto mends it."
    )
    return [note] if names else []


def is_bias_likely(mode: Mode, nodes: Importance) -> bool:
    """A bias in sds grows as the root of a block's size, so a very large model is likely to show one."""
    if is_costly(mode.problem):
        return True
    known, weight = list(nodes.moments), special.softmax(nodes.log_weight)
    modes = mode.problem.to_latent(nodes.nodes.mode[known])
    squares = [(own.mean - at) ** 2 / own.variance for own, at in zip(nodes.moments.values(), modes, strict=True)]
    return bool(_skewed(mode.binding, weight[known] @ np.array(squares)))


def _skewed(binding: Binding, squares: Floats) -> list[str]:
    """The blocks whose many values each rest on little data, which biases the scale that they share."""
    names = []
    coupled = [y for name, y in binding.responses.items() if not binding.structure.likelihoods[name]._independent]
    coupled_rows = sum(map(len, coupled)) or np.inf
    for name, place in binding.slices.items():
        size, is_scaled = place.stop - place.start, any(binding.hypers[h].is_free for h in binding.slots[name].values())
        is_skewed = np.sqrt(size) * squares[place].mean() > _SKEWED_BLOCK
        is_skewed |= isinstance(binding.structure.effects[name], IID) and size**1.5 > _FEW_ROWS_EACH * coupled_rows
        if is_scaled and size >= _FEWEST_VALUES and is_skewed:
            names.append(name)
    return names


def _is_fixed(binding: Binding) -> Bools:
    """Which latent values are coefficients."""
    is_fixed = np.zeros(binding.parameters.n_latent, dtype=bool)
    for name, effect in binding.structure.effects.items():
        is_fixed[binding.slices[name]] = isinstance(effect, Fixed)
    return is_fixed


def tied_coefficients(mode: Mode, moments: Moments) -> list[str]:
    """Coefficients that would be far less certain if the hyperparameters were not held at their mode."""
    problem, optimum, is_fixed = mode.problem, mode.optimum, _is_fixed(mode.binding)
    if not (is_fixed.any() and problem.n_hyper and optimum.converged):
        return []
    steps = _STEP * np.linalg.cholesky(optimum.covariance).T
    [moves] = mode.runner.map(mode_moves, [(optimum, steps)], 1, "Checking")
    ratio = np.sqrt(1 + (problem.to_latent(moves / _STEP) ** 2).sum(axis=0) / moments.variance)
    tied = np.flatnonzero(is_fixed & (ratio > _TIED))
    if not len(tied):
        return []
    worst = tied[ratio[tied].argmax()]
    return [
        f"{problem.latent_names[worst]} moves with the hyperparameters, which are held fixed, so its sd is about "
        f"{ratio[worst]:.2g} times too small ({len(tied)} in all). Use LaplaceImportance or Auto."
    ]


def bent_values(posterior: MixturePosterior) -> list[str]:
    """A value that dominates a precise sum has a long curved tail, along which short exact chains hardly move."""
    problem, mixture, binding = posterior.problem, posterior.mixture, posterior.binding
    if mixture.pace(posterior.runner) is None:
        return []
    nodes = mixture.spread_nodes(8)
    moments, modes = mixture.moments(posterior.runner, nodes), problem.to_latent(mixture.mode[nodes])
    shifts = [(own.mean - mode) / np.sqrt(own.variance) for own, mode in zip(moments, modes, strict=True)]
    size = abs(np.mean(shifts, axis=0)) * ~_is_fixed(binding)
    if not size.max() > _BENT:
        return []
    return [
        f"{problem.latent_names[size.argmax()]} is skewed along a sharply curved ridge, where the check sees little, "
        "so its mean and sd may be off by half an sd or more. Use Auto or NUTS."
    ]


def missed_tail(n_hyper: int, pareto_k: float) -> list[str]:
    note = (
        f"The hyperparameters have a far tail that the nodes hardly reach (Pareto k is {pareto_k:.1f}), so their sds "
        "may be too small. If it matters, use Auto or NUTS."
    )
    return [note] if n_hyper in _FEW_HYPERPARAMETERS and pareto_k > _MISSED_TAIL else []


def large_mending(problem: Problem, mending: Mending) -> list[str]:
    """A model that needs one is far from Gaussian."""
    sizes = np.where((abs(mending.moves) > _LONG_MOVE) | problem.has_units, mending.sizes, 0.0)
    if not sizes.max() > _MUCH_MENDED:
        return []
    return [
        f"The Laplace approximation was biased by about {sizes.max():.1f} posterior sds in "
        f"{problem.hyper_names[sizes.argmax()]}, and the nodes were reweighted to mend that. In such a model a few "
        "skewed values can still be off by half an sd, in tails where the check sees least. If it matters, use NUTS."
    ]
