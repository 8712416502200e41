"""Chains that share one transport, metric and step size: their warm-up, and their advance in parallel."""

from dataclasses import dataclass
from functools import partial

import joblib
import numpy as np
from joblib.parallel import get_active_backend
from tqdm import tqdm

from elgm.engine.arrays import Floats
from elgm.engine.evaluation.many import suits_lanes
from elgm.engine.lanes import NARROW
from elgm.errors import FitError
from elgm.inference.laplace.optimum import Optimum
from elgm.inference.mcmc.geometry import geometry_at_mode, geometry_from_draws
from elgm.inference.mcmc.phases import Pace
from elgm.inference.mcmc.transitions import N_STEPS, STEP_SIZE, Stretch, run_chains
from elgm.inference.mcmc.transport.quadratic import Scales
from elgm.inference.parallel.runner import progress_bar

# Shares of the warm-up. The map is refitted between them, so the last tunes only the step size.
_WINDOWS = (0.1, 0.25, 0.45, 0.2)
# After poor mixing, the draws refit the map, and only the step size is left to tune.
_RETUNING = 0.4
# Early trajectories are cut short, as a poor map would make them long.
_FIRST_DEPTH = 6
# A chain runs for about this long between two updates of the progress bar, and can be interrupted then.
# Lanes idle while the last chain ends a stretch, so a short one wastes more.
_STRETCH_SECONDS = 2.0
_LONGEST_STRETCH, _MOST_VALUES_IN_A_STRETCH = 2000, 2_000_000
# How far a careful tree must go, where the posterior's standard deviations are 1.
_CAREFUL_LENGTH = 2.0
# From a dozen dimensions, a U-turn comes after a time of about pi whatever the slow parameters do. So the chains glide,
# for a time that takes their draws a little past independence.
_FEWEST_TO_GLIDE, _DURATION = 12, 2.2
# Steps so long show that nothing is slow. Draws a quarter turn apart are then independent in their squares too.
_NEARLY_NORMAL_STEP, _QUARTER_TURN = 0.65, 1.7
# Longer glides keep this share of their momentum, so that slow directions are not crossed by a random walk.
_PERSISTENCE = 0.6
# Where the hyperparameters' autocorrelation is on average this high, longer glides repay their cost.
_SLOW, _LONG_GLIDE = 0.5, 3.4
# A slow direction is crossed in a number of draws that falls as the square of their duration.
_CAREFUL_GLIDE = 7.0
# In this many all orbits have one period. A tree that just misses its U-turn then misses every later one.
_TOO_MANY_FOR_TREES = 2000


@dataclass(frozen=True)
class Settings:
    n_chains: int
    n_warmup: int
    target_accept: float
    max_depth: int
    seed: int
    n_jobs: int | None


class Chains:
    """Groups of chains and their random numbers are fixed, so no result depends on the number of workers."""

    def __init__(self, scales: Scales, optimum: Optimum, settings: Settings) -> None:
        self.scales, self.settings = scales, settings
        self.n_gradients = self._stretches = self._least_depth = 0
        self._accept, self._steps_per_draw = settings.target_accept, 2.0**_FIRST_DEPTH
        self.duration = _DURATION * (scales.problem.n_latent >= _FEWEST_TO_GLIDE)
        rng = np.random.default_rng([settings.seed, 3])
        has_lanes = all(
            suits_lanes(own, settings.n_chains) for own in (scales.problem.objective.program, scales.weights)
        )
        self.geometry = geometry_at_mode(scales, optimum, NARROW if has_lanes else 1, rng)
        self.step = 0.5 * len(self.geometry.target.metric.scale) ** -0.25
        self._positions, self._points = self._scatter(rng)

    @property
    def seconds_per_draw(self) -> float:
        """Counted and not timed, so that it is the same in every run."""
        return self._steps_per_draw * self.geometry.fitted.seconds / self.geometry.width**0.5

    def warm_up(self) -> None:
        lengths = [max(round(share * self.settings.n_warmup), 2) for share in _WINDOWS]
        with progress_bar("Warming up", sum(lengths)) as bar:
            first = self._tune(lengths[0], min(self.settings.max_depth, _FIRST_DEPTH), bar)
            # The first window starts away from the typical set, so it serves only until there is another.
            self._refit(first[:, lengths[0] // 3 :])
            second = self._tune(lengths[1], self.settings.max_depth, bar)
            self._refit(second)
            if self.duration and _is_slow(second[..., self.scales.problem.n_latent :]):
                self.duration = _LONG_GLIDE
            third = self._tune(lengths[2], self.settings.max_depth, bar)
            self._refit(np.concatenate([second, third], axis=1))
            if self.duration and self.step > _NEARLY_NORMAL_STEP:
                self.duration = _QUARTER_TURN
            self._tune(lengths[3], self.settings.max_depth, bar)

    def take_more_care(self, points: Floats) -> None:
        """Warm up again from chains that mixed badly, for shorter steps and longer trajectories."""
        if 0 < self.duration <= _LONG_GLIDE:
            self._accept, self.duration = 1 - (1 - self._accept) / 2, _CAREFUL_GLIDE
        else:
            self._accept = 1 - (1 - self._accept) / 4
            self.duration *= self.scales.problem.n_latent >= _TOO_MANY_FOR_TREES
        self._refit(points)
        length = max(round(_RETUNING * self.settings.n_warmup), 2)
        with progress_bar("Warming up again", length) as bar:
            self._tune(length, self.settings.max_depth, bar)
        self._least_depth = int(np.clip(np.ceil(np.log2(_CAREFUL_LENGTH / self.step)), 0, self.settings.max_depth - 1))

    def advance(self, most: int) -> tuple[Floats, Floats]:
        """The next stretch of points, and their statistics, each as (chains, draws, columns)."""
        steps = np.full(self.settings.n_chains, self.step)
        return self._run(most, steps, self._pace(self._least_depth, self.settings.max_depth, 0.0, 0))[:2]

    def _pace(self, least_depth: int, max_depth: int, accept: float, done: int) -> Pace:
        return Pace(self.duration, _PERSISTENCE * (self.duration > _QUARTER_TURN), least_depth, max_depth, accept, done)

    def _tune(self, length: int, max_depth: int, bar: tqdm) -> Floats:
        """Points from chains that each adapt their own step size. They then share the mean."""
        steps, parts, done = np.full(self.settings.n_chains, self.step), [], 0
        while done < length:
            points, records, _, steps = self._run(length - done, steps, self._pace(0, max_depth, self._accept, done))
            parts.append((points, records))
            done += points.shape[1]
            bar.update(points.shape[1])
        points, records = (np.concatenate(part, axis=1) for part in zip(*parts, strict=True))
        self.step = float(np.exp(np.log(records[:, length // 3 :, STEP_SIZE]).mean()))
        return points

    def _scatter(self, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """A start for each chain, from the Laplace approximation, but nearer the mode if that is far too wide."""
        positions = rng.standard_normal((self.settings.n_chains, len(self.geometry.target.metric.scale)))
        ceiling = self.geometry.evaluate(0 * positions[:1])[0] + 20 + 2 * positions.shape[1]
        for _ in range(60):
            energies, _gradients, points = self.geometry.evaluate(positions)
            if (usable := energies < ceiling).all():
                return positions, points
            positions[~usable] *= 0.7
        raise FitError("NUTS could not start, as the density or its gradient is not finite around the mode.")

    def _refit(self, points: Floats) -> None:
        geometry, n_gradients = geometry_from_draws(self.scales, self.geometry, points.reshape(-1, points.shape[-1]))
        self.n_gradients += n_gradients
        positions = geometry.positions(self._points)
        if np.isfinite(geometry.evaluate(positions)[0]).all():
            self.geometry, self._positions = geometry, positions

    def _run(self, most: int, steps: Floats, pace: Pace) -> Stretch:
        self._stretches += 1
        target, _, width = self.geometry
        groups = [slice(start, start + width) for start in range(0, len(steps), width)]
        fitting = min(
            _STRETCH_SECONDS / (width * self.seconds_per_draw), _MOST_VALUES_IN_A_STRETCH / self._points.shape[1]
        )
        length = -(-most // -(-most // int(np.clip(fitting, 4, _LONGEST_STRETCH))))
        seeds = np.random.SeedSequence([self.settings.seed, 4, self._stretches]).spawn(len(groups))
        # Bound arguments are hidden from Dask, which would scatter them to one worker and lose them if it died.
        tasks = [
            partial(run_chains, target, width, self._positions[group], steps[group], pace, length, seed)
            for group, seed in zip(groups, seeds, strict=True)
        ]
        # A preference for threads would make joblib forget the configured number of workers.
        n_jobs = get_active_backend()[1] if self.settings.n_jobs is None else self.settings.n_jobs
        # Memory-mapped arrays would be read-only, and numba would compile every kernel again for them.
        pool = joblib.Parallel(n_jobs=n_jobs, prefer="threads", max_nbytes=None, batch_size=1)
        stretch = Stretch(*map(np.concatenate, zip(*pool(joblib.delayed(task)() for task in tasks), strict=True)))
        self._positions, self._points = stretch.positions, stretch.points[:, -1].copy()
        n_steps = int(stretch.records[..., N_STEPS].sum())
        self.n_gradients, self._steps_per_draw = self.n_gradients + n_steps, n_steps / (length * len(steps))
        return stretch


def _is_slow(theta: Floats) -> bool:
    """For an array of (chains, draws, hyperparameters)."""
    moves = (np.diff(theta, axis=1) ** 2).mean(axis=(0, 1)) / (2 * theta.var(axis=(0, 1)) + 1e-300)
    return bool(moves.size and 1 - moves.mean() > _SLOW)
