"""Reads, from the densities alone, how the hyperparameters shape each block's prior and a normal likelihood.

The Hessian at zero is taken at some values of theta. Its entries are nearly always combinations of a few of them, the
leaders. Each leader is then traced as a function of theta, by differences of the density at constant latent values.
Otherwise, as for a dense covariance, every entry is a weight, and the sampler assembles that Hessian at each step.
"""

from collections.abc import Callable
from copy import copy
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from elgm.engine.arrays import Bools, Floats, Ints
from elgm.engine.evaluation.many import run_many
from elgm.engine.evaluation.objective import Objective, Workspace
from elgm.engine.evaluation.program import Program, compile_program
from elgm.engine.tracing.traced import Traced, concatenate
from elgm.inference.laplace.optimum import Optimum
from elgm.inference.mcmc.transport.expansion import Expansion
from elgm.inference.mcmc.transport.quadratic import MOST_TERMS, BlockPrior, Family, Scales
from elgm.inference.problem import Problem
from elgm.model.binding import Binding
from elgm.model.tracing import Tracer

LogDensity = Callable[[Tracer], Traced]
# The last samples are further out, and only test the leaders: any smooth function has a few over a short range.
_N_SAMPLES, _N_TESTS = 20, 6
_NEGLIGIBLE = 1e-9
# In standard deviations. The second finds the curvature of a density that is not normal.
_STEPS = (1.0, 2.0**-70)


class _Samples(NamedTuple):
    """The entries of an `Expansion`, in a row for each theta."""

    row: Ints
    column: Ints
    values: Floats

    @property
    def near(self) -> Floats:
        return self.values[:_N_SAMPLES]

    def select(self, which: Ints | Bools) -> "_Samples":
        return _Samples(self.row[which], self.column[which], self.values[:, which])


def find_scales(binding: Binding, problem: Problem, optimum: Optimum) -> Scales:
    reader = _Reader(binding, problem, optimum)
    names = [name for name in binding.layouts if binding.slots[name]]
    energy = reader.objective(partial(_log_prior, names))
    samples, families = reader.sample(energy), {}
    for name in names:
        own = samples.select((samples.row >= binding.slices[name].start) & (samples.row < binding.slices[name].stop))
        if own.values.any() and np.isfinite(own.near).all():
            family = reader.follow_leaders(partial(_log_prior, [name]), own)
            families[name] = family or reader.follow_all(name)
    if len(families) < len(names):
        energy = reader.objective(partial(_log_prior, list(families)))
    data, weights = reader.follow_data(energy), reader.compile(reader.weights)
    blocks = []
    for family in [*families.values(), *([data] if data else [])]:
        family.mix.resize((len(family.row), len(weights.output_constant)))
    for name, family in families.items():
        elements = np.arange(problem.n_latent)[binding.slices[name]]
        blocks.append(BlockPrior(family, elements.reshape(binding.layouts[name].shape)))
    return Scales(problem, weights, blocks, energy, data)


class _Reader:
    """Collects weights on one tape. Each family that it returns reads those that there are so far."""

    def __init__(self, binding: Binding, problem: Problem, optimum: Optimum) -> None:
        self.problem, self.mode, self.size = problem, optimum.mode, problem.n_latent
        self.tracer = Tracer(binding, binding.tables, problem.basis)
        self.weights = [self.tracer.constant([1.0])]
        spread = 2 * np.sqrt(np.diag(optimum.covariance))
        spread = np.where(problem.has_units, spread, np.clip(spread, 0.7, 1.5))
        moves = np.random.default_rng(0).uniform(-1, 1, (_N_SAMPLES + _N_TESTS, len(spread)))
        moves[_N_SAMPLES::2] += 3 * np.sign(moves[_N_SAMPLES::2])
        moves[_N_SAMPLES + 1 :: 2] = -moves[_N_SAMPLES::2]
        self.theta = optimum.theta + spread * moves

    def objective(self, log_density: LogDensity) -> Objective:
        program = self.tracer.compile(-log_density(self.tracer))
        return Objective(program, self.size, sparse.eye_array(self.size), self.problem.objective.analysis.solver)

    def compile(self, weights: list[Traced]) -> Program:
        return compile_program(self.tracer.tape, np.arange(self.size, self.tracer.n_inputs), concatenate(weights).rows)

    def sample(self, objective: Objective) -> _Samples:
        expansion = Expansion(objective).fresh()
        return _Samples(*expansion.places, np.array([expansion.forward(theta) for theta in self.theta]))

    def follow_all(self, name: str) -> Family:
        tape, expansion = self.tracer.tape, Expansion(self.objective(partial(_log_prior, [name])))
        own = np.flatnonzero(expansion.fresh().forward(self.theta[0]))
        entries = Traced(tape, tape.block(expansion, np.arange(self.size, self.tracer.n_inputs)))
        row, column = expansion.places
        return self._family(row[own], column[own], [entries[own]], sparse.eye_array(len(own), 1 + len(own), k=1))

    def follow_data(self, priors: Objective) -> Family | None:
        """The likelihood, if it is quadratic and depends on theta."""
        points = np.array([np.append(k * (self.mode + 0.1), theta) for theta in self.theta[:2] for k in (0, 0.5, 1)])
        whole, own = (Workspace(each).gradients(points, False)[1] for each in (self.problem.objective, priors))
        change, noise = np.subtract(*np.split(whole - own, 2)), _NEGLIGIBLE * abs(whole).max(axis=0)
        if not ((abs(change) > noise).any() and (abs(np.diff(change, 2, axis=0)) <= noise).all()):
            return None
        samples = self.sample(self.objective(_log_likelihood))
        return self.follow_leaders(_log_likelihood, samples) if np.isfinite(samples.near).all() else None

    def follow_leaders(self, log_density: LogDensity, samples: _Samples) -> Family | None:
        """None unless they are few, and their traces match their samples."""
        samples = samples.select(abs(samples.near).max(axis=0) > 0)
        leaders = samples.select(_leaders(samples))
        if len(leaders.row) >= MOST_TERMS or (mix := _regress(samples, leaders)) is None:
            return None
        diagonal, sd = samples.select(samples.row == samples.column), np.ones(self.size)
        sd[diagonal.row] = 2.0 ** -np.round(np.log2(abs(diagonal.near).mean(axis=0)) / 2)
        for step in _STEPS:
            weights = self._trace(log_density, leaders, step * sd, bool((samples.column >= 0).all()))
            found = run_many(self.compile([self.weights[0], *weights]), self.theta[:_N_SAMPLES])[:, 1:]
            if (abs(found - leaders.near) <= 1e-4 * abs(leaders.near).max(axis=0)).all():
                return self._family(samples.row, samples.column, weights, mix)
        return None

    def _family(self, row: Ints, column: Ints, weights: list[Traced], mix: Floats | sparse.sparray) -> Family:
        """`mix` has a column for a constant, and then one for each new weight."""
        entries, known = sparse.coo_array(mix), sum(weight.size for weight in self.weights)
        places = entries.row, np.where(entries.col > 0, entries.col + known - 1, 0)
        self.weights += weights
        return Family(
            self.size, row, column, sparse.csr_array((entries.data, places), (len(row), known + mix.shape[1]))
        )

    def _trace(self, log_density: LogDensity, leaders: _Samples, steps: Floats, peaks_at_zero: bool) -> list[Traced]:
        @cache
        def at(*moved: int) -> Traced:
            coordinates = steps * np.bincount(np.array(moved, dtype=np.int64), minlength=self.size)
            return log_density(_held(self.tracer, self.problem.to_latent(coordinates))).reshape((1,))

        def entry(i: int, j: int) -> Traced:
            if i == j and peaks_at_zero:
                return 2 * (at() - at(i)) / steps[i] ** 2
            if j < 0:
                return (4 * (at(i) - at()) - (at(i, i) - at())) / (2 * steps[i])
            return ((at(i) - at()) - (at(i, j) - at(j))) / (steps[i] * steps[j])

        return [entry(i, j) for i, j in zip(leaders.row, leaders.column, strict=True)]


def _held(tracer: Tracer, latent: Floats) -> Tracer:
    """A tracer on the same tape, for which the latent field is this constant."""
    held, slices = copy(tracer), tracer.binding.slices
    held.parts = {name: tracer.constant(latent[slices[name]].reshape(own.shape)) for name, own in tracer.parts.items()}
    held._values = {}
    return held


def _log_prior(names: list[str], tracer: Tracer) -> Traced:
    return tracer.total([tracer.latent_log_prior(name) for name in names])


def _log_likelihood(tracer: Tracer) -> Traced:
    return tracer.total([tracer.log_likelihood(name, y) for name, y in tracer.binding.responses.items()])


def _sizes(samples: _Samples) -> Floats:
    """Of each entry. One that is tiny beside its diagonal may be all rounding error, and counts for less."""
    lengths, on_diagonal = np.linalg.norm(samples.near, axis=0), samples.row == samples.column
    roots = np.zeros(samples.row.max(initial=0) + 2)
    roots[samples.row[on_diagonal]] = np.sqrt(lengths[on_diagonal])
    return np.maximum(lengths, 1e-3 * roots[samples.row] * roots[samples.column])


def _leaders(samples: _Samples) -> Ints:
    """By Gram-Schmidt with pivoting. Between equals, the entry of the least connected variables is cheapest."""
    rest = (samples.near - samples.near.mean(axis=0)) / _sizes(samples)
    degree = np.bincount(np.append(samples.row, samples.column[samples.column >= 0]))
    preference = (degree[samples.row] + degree[samples.column]) ** -0.01
    leaders: list[int] = []
    while len(leaders) < MOST_TERMS and (norms := np.linalg.norm(rest, axis=0)).max(initial=0) > _NEGLIGIBLE:
        leaders.append(int((norms * preference).argmax()))
        axis = rest[:, leaders[-1]] / norms[leaders[-1]]
        rest -= np.outer(axis, axis @ rest)
    return np.array(leaders, dtype=np.int64)


def _regress(samples: _Samples, leaders: _Samples) -> Floats | None:
    """Each entry's constant and multiples of the leaders, if those pass the test."""
    design, sizes = np.column_stack([np.ones(len(leaders.values)), leaders.values]), _sizes(samples)
    lengths = np.linalg.norm(design[:_N_SAMPLES], axis=0)
    shares = np.linalg.lstsq(design[:_N_SAMPLES] / lengths, samples.near)[0]
    shares[abs(shares) < _NEGLIGIBLE * sizes] = 0.0  # A funnel would magnify rounding errors.
    errors = abs(design / lengths @ shares - samples.values)
    return None if (errors > 1e-6 * np.outer(abs(design / lengths).sum(axis=1), sizes)).any() else shares.T / lengths
