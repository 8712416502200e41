"""Runs chains until their targets hold, and keeps their draws in bounded memory."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from elgm.engine.arrays import Floats
from elgm.inference.mcmc.chains import Chains
from elgm.inference.mcmc.convergence import Convergence, assess
from elgm.inference.mcmc.transitions import DEPTH, DIVERGING
from elgm.inference.parallel.runner import progress_bar

MOST_STORED_VALUES = 30_000_000
_SHORTEST_RUN = 100
# Among thousands of parameters, chains of n independent draws show an R-hat of up to about 1 + 2.5 / n by chance.
# This leaves room for the slow ones too.
_CHANCE_RHAT = 4.0
# Chains with an ESS below this share of their draws warm up again, if those draws took no longer than this to make.
# They also do so once if they could not otherwise reach their goal.
_POOR_MIXING, _BEARABLE_SECONDS, _MOST_RESTARTS = 0.05, 30.0, 3
# Starting again costs about this many times the draws that it drops, so chains go on to a nearer goal, if that is well
# within their limit.
_COST_OF_RESTART = 4.0


@dataclass(frozen=True)
class Goal:
    n_draws: int  # Over all chains, as is `max_draws`.
    max_draws: int
    ess: float
    rhat: float

    def fewest_stored(self, n_chains: int) -> float:
        """Thinning to fewer would leave too few draws, or put the target for R-hat out of reach."""
        return max(self.n_draws, n_chains * max(_SHORTEST_RUN, _CHANCE_RHAT / (self.rhat - 1)))

    def shortfall(self, convergence: Convergence) -> float:
        """Roughly how many times longer the chains must be. At most 1 when the targets hold."""
        return float(max(self.ess / _least_ess(convergence), (convergence.rhat.max() - 1) / (self.rhat - 1)))


class Trace:
    """Every `thinning`-th draw with its statistics, and counts over all the draws."""

    def __init__(self, fewest: float) -> None:
        self.length = self.divergences = self.saturations = 0
        self.thinning = 1
        self._fewest = fewest
        self._parts: list[tuple[Floats, Floats]] = []

    def add(self, draws: Floats, records: Floats, max_depth: int) -> None:
        kept = slice(-self.length % self.thinning, None, self.thinning)
        self._parts.append((draws[:, kept].copy(), records[:, kept]))
        self.length += draws.shape[1]
        self.divergences += int(records[..., DIVERGING].sum())
        self.saturations += int((records[..., DEPTH] == max_depth).sum())
        most = max(2 * self._fewest, MOST_STORED_VALUES // draws.shape[2] + 1)
        while len(draws) * (self.length // self.thinning) >= most:
            draws, records = self.stored()
            self._parts, self.thinning = [(draws[:, ::2].copy(), records[:, ::2])], 2 * self.thinning

    def stored(self) -> tuple[Floats, Floats]:
        draws, records = (np.concatenate(part, axis=1) for part in zip(*self._parts, strict=True))
        self._parts = [(draws, records)]
        return draws, records


def run_to_goal(chains: Chains, goal: Goal) -> tuple[Trace, Convergence]:
    """Draws of the latent field and theta. Those made before warming up again are dropped."""
    n_chains, restarts = chains.settings.n_chains, 0
    trace = Trace(goal.fewest_stored(n_chains))
    least = max(-(-goal.n_draws // n_chains), _SHORTEST_RUN)
    limit = max(goal.max_draws // n_chains, least)
    length = first = max(least, min(int(goal.ess * 2 / n_chains), limit))
    with progress_bar("Sampling") as bar:
        while True:
            bar.total = bar.n + length - trace.length
            while trace.length < length:
                points, records = chains.advance(length - trace.length)
                trace.add(_change_field(points, chains.scales.problem.basis), records, chains.settings.max_depth)
                bar.update(points.shape[1])
            convergence = assess(trace.stored()[0])
            shortfall = goal.shortfall(convergence)
            if shortfall <= 1 or length == limit:
                return trace, convergence
            is_poor = _least_ess(convergence) < _POOR_MIXING * length * n_chains / trace.thinning
            is_poor &= shortfall > min(_COST_OF_RESTART, 0.5 * limit / length)
            is_poor &= trace.saturations < 0.1 * length * n_chains
            is_bearable = first * n_chains * chains.seconds_per_draw < _BEARABLE_SECONDS
            is_hopeless = not restarts and shortfall * length > limit
            if is_poor and restarts < _MOST_RESTARTS and (is_bearable or is_hopeless):
                chains.take_more_care(_change_field(trace.stored()[0], chains.scales.problem.inverse_basis))
                trace, length, restarts = Trace(goal.fewest_stored(n_chains)), first, restarts + 1
            else:
                length = min(int(length * np.clip(1.05 * shortfall, 1.15, 1.6)), limit)


def _least_ess(convergence: Convergence) -> float:
    return max(float(min(convergence.ess.min(), convergence.tail_ess.min())), 1e-9)


def _change_field(draws: Floats, basis: sparse.csr_array) -> Floats:
    """Overwrite the latent part of each chain's draws with `basis` times it."""
    for chain in draws if basis.nnz > basis.shape[0] else ():
        chain[:, : basis.shape[0]] = chain[:, : basis.shape[0]] @ basis.T
    return draws
