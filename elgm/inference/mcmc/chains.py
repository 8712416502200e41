"""Chains that share one transport, metric and step size: their warm-up, and their advance in parallel."""

from dataclasses import dataclass
from functools import partial

import joblib
import numpy as np

from elgm.engine.arrays import Floats
from elgm.errors import FitError
from elgm.inference.laplace.optimum import Optimum
from elgm.inference.mcmc.density import Metric, Target, Transport, evaluate_rows, new_memory
from elgm.inference.mcmc.metric import laplace_metric, learn_metric, to_positions, unit_metric
from elgm.inference.mcmc.trajectory import ACCEPTANCE, MOMENTUM, N_STEPS, STATISTICS, STEP_SIZE, new_phase, transition
from elgm.inference.mcmc.transport import Frame, as_matrix, to_noise, transport_at_mode, transport_from_draws
from elgm.inference.mcmc.warp import Warp, fit_warp, linear_warp
from elgm.inference.parallel.runner import progress_bar

# Shares of the warm-up. The map is refitted between them, so the last tunes only the step size.
_WINDOWS = (0.1, 0.25, 0.45, 0.2)
# Early trajectories are cut short, as a poor map would make them long.
_FIRST_DEPTH = 6
_MOST_POOLED_DRAWS = 1500


@dataclass(frozen=True)
class Settings:
    n_chains: int
    n_warmup: int
    target_accept: float
    max_depth: int
    seed: int
    n_jobs: int | None


class Chains:
    """Each stretch of each chain has its own random numbers, so no result depends on the number of workers."""

    def __init__(self, frame: Frame, optimum: Optimum, settings: Settings) -> None:
        self.frame, self.settings, self._optimum = frame, settings, optimum
        self.n_gradients = 0
        self._stretches = 0
        rng = np.random.default_rng([settings.seed, 3])
        warp = linear_warp(optimum.theta, np.sqrt(np.diag(optimum.covariance)))
        metric = laplace_metric(frame.size, optimum.covariance)
        self.target = self._target(transport_at_mode(frame, optimum, rng), warp, metric)
        self.step = 0.5 * len(self.target.metric.scale) ** -0.25
        self._points = self._scatter(rng)

    def warm_up(self) -> None:
        lengths = [max(round(share * self.settings.n_warmup), 2) for share in _WINDOWS]
        windows: list[Floats] = []
        with progress_bar("Warming up", sum(lengths)) as bar:
            for length in lengths:
                if windows:
                    # The first window starts away from the typical set, so it serves only until there is another.
                    self._refit(np.concatenate(windows[1:] or [windows[0][:, lengths[0] // 3 :]], axis=1))
                depth = self.settings.max_depth if windows else min(self.settings.max_depth, _FIRST_DEPTH)
                points, records = self._run(length, depth, self.settings.target_accept)
                self.step = float(np.exp(np.log(records[:, length // 3 :, STEP_SIZE]).mean()))
                windows.append(points)
                bar.update(length)

    def advance(self, length: int) -> tuple[Floats, Floats]:
        """The next points, and their statistics, each as (chains, draws, columns)."""
        return self._run(length, self.settings.max_depth, None)

    def _target(self, transport: Transport, warp: Warp, metric: Metric) -> Target:
        return Target(self.frame.energy, self.frame.precisions, as_matrix(self.frame.rotation), transport, warp, metric)

    def _scatter(self, rng: np.random.Generator) -> Floats:
        """A start for each chain, from the Laplace approximation, but nearer the mode if that is far too wide."""
        centre = np.zeros((1, len(self.target.metric.scale)))
        ceiling = evaluate_rows(self.target, centre)[0] + 20 + 2 * centre.size
        offsets = rng.standard_normal((self.settings.n_chains, centre.size))
        for _ in range(60):
            energies, _gradients, points = evaluate_rows(self.target, centre + offsets)
            if (usable := energies < ceiling).all():
                return points
            offsets[~usable] *= 0.7
        raise FitError("NUTS could not start, as the density or its gradient is not finite around the mode.")

    def _refit(self, windows: Floats) -> None:
        """Fit the transport and the metric to draws. Chains that have not moved teach nothing, and change nothing."""
        points = windows.reshape(-1, windows.shape[-1])
        points = points[:: -(-len(points) // _MOST_POOLED_DRAWS)]
        if len(np.unique(points[:, 0])) < 10:
            return
        transport = (
            self.target.transport
            if self.frame.prior is None
            else transport_from_draws(self.frame, self._optimum, points)
        )
        warp = fit_warp(points[:, self.frame.size :])
        noise = to_noise(self.frame, transport, warp, points)
        energies, gradients, _ = evaluate_rows(self._target(transport, warp, unit_metric(noise.shape[1])), noise)
        self.n_gradients += len(noise)
        if np.isfinite(energies).all() and (gradients.std(axis=0) > 0).all():
            self.target = self._target(transport, warp, learn_metric(noise, gradients))

    def _run(self, length: int, max_depth: int, target_accept: float | None) -> tuple[Floats, Floats]:
        self._stretches += 1
        target = self.target
        positions = to_positions(target.metric, to_noise(self.frame, target.transport, target.warp, self._points))
        seeds = np.random.SeedSequence([self.settings.seed, 4, self._stretches]).spawn(len(positions))
        # Bound arguments are hidden from Dask, which would scatter them to one worker and lose them if it died.
        tasks = [
            partial(_run_chain, target, position, self.step, length, max_depth, target_accept, seed)
            for position, seed in zip(positions, seeds, strict=True)
        ]
        # Memory-mapped arrays would be read-only, and numba would compile every kernel again for them.
        pool = joblib.Parallel(n_jobs=self.settings.n_jobs, prefer="threads", max_nbytes=None, batch_size=1)
        results = pool(joblib.delayed(task)() for task in tasks)
        points, records = (np.array(part) for part in zip(*results, strict=True))
        self._points = points[:, -1].copy()
        self.n_gradients += int(records[..., N_STEPS].sum())
        return points, records


def _run_chain(
    target: Target,
    position: Floats,
    step: float,
    length: int,
    max_depth: int,
    target_accept: float | None,
    seed: np.random.SeedSequence,
) -> tuple[Floats, Floats]:
    """With `target_accept`, the step size follows it by stochastic approximation."""
    rng, memory = np.random.default_rng(seed), new_memory(target)
    phase = new_phase(target, memory, position)
    points, records = np.empty((length, len(position))), np.zeros((length, len(STATISTICS)))
    for draw, record in enumerate(records):
        rng.standard_normal(out=phase[MOMENTUM])
        transition(target, memory, phase, step, rng.random((max_depth, 2)), rng.random(2**max_depth), record)
        points[draw] = memory.point
        if target_accept is not None:
            step *= float(np.exp(2 * (record[ACCEPTANCE] - target_accept) / (draw + 2) ** 0.6))
    return points, records
