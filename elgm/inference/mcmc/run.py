"""Runs chains until their targets hold, and keeps their draws in bounded memory."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from elgm.engine.arrays import Floats
from elgm.inference.mcmc.chains import Chains
from elgm.inference.mcmc.convergence import Convergence, assess
from elgm.inference.mcmc.trajectory import DEPTH, DIVERGING
from elgm.inference.parallel.runner import progress_bar

MOST_STORED_VALUES = 30_000_000
_LONGEST_STRETCH = 250
_SHORTEST_RUN = 100


@dataclass(frozen=True)
class Goal:
    n_draws: int  # Over all chains, as is `max_draws`.
    max_draws: int
    ess: float
    rhat: float

    def shortfall(self, convergence: Convergence) -> float:
        """Roughly how many times longer the chains must be. At most 1 when the targets hold."""
        least = max(min(convergence.ess.min(), convergence.tail_ess.min()), 1e-9)
        return float(max(self.ess / least, (convergence.rhat.max() - 1) / (self.rhat - 1)))


class Trace:
    """Every `thinning`-th draw with its statistics, and counts over all the draws."""

    def __init__(self, n_draws: int) -> None:
        self.length = self.divergences = self.saturations = 0
        self.thinning = 1
        self._n_draws = n_draws
        self._parts: list[tuple[Floats, Floats]] = []

    def add(self, draws: Floats, records: Floats, max_depth: int) -> None:
        kept = slice(-self.length % self.thinning, None, self.thinning)
        self._parts.append((draws[:, kept].copy(), records[:, kept]))
        self.length += draws.shape[1]
        self.divergences += int(records[..., DIVERGING].sum())
        self.saturations += int((records[..., DEPTH] == max_depth).sum())
        stored = len(draws) * (self.length // self.thinning)
        if stored * draws.shape[2] > MOST_STORED_VALUES and stored >= 2 * max(
            self._n_draws, len(draws) * _SHORTEST_RUN
        ):
            draws, records = self.stored()
            self._parts, self.thinning = [(draws[:, ::2].copy(), records[:, ::2])], 2 * self.thinning

    def stored(self) -> tuple[Floats, Floats]:
        draws, records = (np.concatenate(part, axis=1) for part in zip(*self._parts, strict=True))
        self._parts = [(draws, records)]
        return draws, records


def run_to_goal(chains: Chains, goal: Goal, to_parameters: Callable[[Floats], Floats]) -> tuple[Trace, Convergence]:
    """`to_parameters` takes rows of points to the rows that are stored and assessed."""
    n_chains, trace = chains.settings.n_chains, Trace(goal.n_draws)
    least = max(-(-goal.n_draws // n_chains), _SHORTEST_RUN)
    limit = max(goal.max_draws // n_chains, least)
    length = max(least, min(int(goal.ess * 2 / n_chains), limit))
    with progress_bar("Sampling") as bar:
        while True:
            bar.total = length
            while trace.length < length:
                points, records = chains.advance(min(length - trace.length, _LONGEST_STRETCH))
                draws = to_parameters(points.reshape(-1, points.shape[2]))
                trace.add(draws.reshape(*points.shape[:2], -1), records, chains.settings.max_depth)
                bar.update(points.shape[1])
            convergence = assess(trace.stored()[0])
            shortfall = goal.shortfall(convergence)
            if shortfall <= 1 or length == limit:
                return trace, convergence
            length = min(int(length * np.clip(1.1 * shortfall, 1.25, 2.0)), limit)
