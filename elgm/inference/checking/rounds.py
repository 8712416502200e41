"""Runs longer walks until the verdict is clear, or they would cost too much."""

from dataclasses import replace

import numpy as np
from scipy import special

from elgm.engine.arrays import Bools
from elgm.engine.evaluation.program import Program
from elgm.inference.checking.errors import MEAN, Errors, estimate, measure_spread
from elgm.inference.checking.walks import WALKERS_A_NODE, Quantities, walk
from elgm.inference.laplace.hamiltonian import step_seconds
from elgm.inference.laplace.mixture import Mixture
from elgm.inference.laplace.optimum import Optimum
from elgm.inference.parallel.runner import Runner, evaluation_seconds

# Of a mean, in sds, and of a log sd.
LIMITS = np.array([0.25, np.log(1.25)])
# An error fails if it seems to be this share of its limit, so that few over the limit pass, and is surely the second.
_SEEMING_SHARE, _SURE_SHARE = 0.8, 0.25
_SURE_GROUP_SHARE = 0.6  # Higher, as a group's noise is so small that it would confirm harmless errors.
_FALSE_ALARM, _SUSPICION = 0.002, 0.05
# A hyperparameter's standard error at which a first round is not enough, and that at which a later one is not.
_VERY_BLURRED, _BLURRED = 0.25, 0.095
_ENOUGH_TO_SETTLE = 8192
_LENGTHS = (16, 64, 256, 1024)
_SECONDS_FOR_DOUBT, _SECONDS_FOR_SUSPICION = 4.5, 30.0  # The most that a longer round may take.
_FEW_QUANTITIES = 6000
_SLOW_STEP = 1e-3  # From here on, the first round is a quarter as large.


def find_errors(
    runner: Runner, mixture: Mixture, optimum: Optimum, fitted: Program, seed: list[int], is_patient: bool
) -> Errors:
    """Unless it `is_patient`, it spends little on a hyperparameter that is only blurred."""
    problem, pace = runner.problem, mixture.pace(runner)
    pivot = Quantities(fitted)(problem.to_latent(optimum.mode[None]), optimum.theta[None])[0]
    quantities = Quantities(fitted, pivot)
    light = replace(mixture, mode=mixture.mode[:, :0], known={})
    [spread] = runner.map(measure_spread, [(light, optimum, quantities)], 1, "Checking")
    is_slow = step_seconds(problem) > _SLOW_STEP
    for number, length in enumerate(_LENGTHS):
        # A small model can afford more nodes, which matter as much as more draws once those are many.
        more = min(2**number, 4) if len(pivot) < _FEW_QUANTITIES else 1
        n_nodes, length = (4, length // 2) if is_slow else (8 * more, length // more)
        nodes = mixture.spread_nodes(n_nodes, np.random.default_rng([*seed, 10, number]).random())
        tasks = [
            ([mixture.node(k) for k in nodes[half::2]], quantities, pace, length, [*seed, 11, number, half])
            for half in range(2)
        ]
        per_step = n_nodes * length * (WALKERS_A_NODE * step_seconds(problem) + 3e-5)
        walks = runner.map(walk, tasks, 10 * per_step / evaluation_seconds(problem), "Checking")
        errors = estimate(walks, spread, length)
        steps = 10 + max(one.n_steps for one in walks)
        seconds = 4 * (steps * per_step + (errors.n_draws * np.prod(pace) * step_seconds(problem) if pace else 0.0))
        if not _is_worth(errors, seconds, (_BLURRED if number else _VERY_BLURRED) if is_patient else np.inf):
            break
    return errors


def failures(errors: Errors, chance: float = _FALSE_ALARM) -> Bools:
    """For the means and the sds."""
    seems = abs(errors.size[:2]) > _SEEMING_SHARE * LIMITS[:, None]
    failed, margin = seems & errors.exceed(_SURE_SHARE * LIMITS, chance), -special.ndtri(chance / len(errors.groups))
    for row, members, size, noise in errors.groups:
        if size > _SEEMING_SHARE * LIMITS[row] and size - margin * noise > _SURE_GROUP_SHARE * LIMITS[row]:
            failed[row, members] |= seems[row, members]
    if errors.n_draws >= _ENOUGH_TO_SETTLE:
        # Noise that outlasts so many draws comes from ridges too sharp for the approximation to be taken on trust.
        failed[MEAN, failed.shape[1] - errors.n_hyper :] |= unresolved(errors, _BLURRED, 1.0)
    return failed


def unresolved(errors: Errors, noise: float, share: float = 1.4) -> Bools:
    """The hyperparameters whose means are measured no better than this, and may be off by this share of the limit."""
    size, own = (values[MEAN, values.shape[1] - errors.n_hyper :] for values in (errors.size, errors.noise))
    return (own > noise) & (abs(size) + 2 * own > share * LIMITS[MEAN])


def _is_worth(errors: Errors, seconds: float, blurred: float) -> bool:
    if failures(errors).any():
        return False
    if failures(errors, _SUSPICION).any() or unresolved(errors, blurred).any():
        return seconds < _SECONDS_FOR_SUSPICION
    # Many others are tested, so some always seem doubtful. They are worth less time.
    in_doubt = abs(errors.size[:2]) + 2 * errors.noise[:2] > LIMITS[:, None]
    in_theta = in_doubt[:, in_doubt.shape[1] - errors.n_hyper :].any()
    return bool(in_doubt.any()) and seconds < _SECONDS_FOR_DOUBT * (1 if in_theta else 0.25)
