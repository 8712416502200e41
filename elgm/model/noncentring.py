"""For each effect, components in which its prior is nearly independent, so that NUTS can follow their scales.

A poor choice here slows the sampler but cannot bias it. The exception is BYM2, whose structured part is integrated out.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from elgm.effects.base import IID, Effect
from elgm.effects.spatial import BYM2, ICAR
from elgm.effects.temporal import AR1
from elgm.effects.walks import RW1, RW2
from elgm.engine.arrays import Floats, Ints
from elgm.engine.evaluation.objective import Objective, Workspace
from elgm.engine.evaluation.program import Program, compile_program
from elgm.engine.tracing.tape import Tape
from elgm.engine.tracing.traced import Array, Numeric, Traced, concatenate
from elgm.inference.mcmc.transport import Frame
from elgm.inference.problem import Problem
from elgm.maths import normal_log_density
from elgm.model.binding import Binding
from elgm.model.tracing import Tracer

MOST_DENSE_COMPONENTS = 3000
# A dense transport is always cheap up to this size. Beyond it, it may have this many entries to each of the program's.
_FEW_COMPONENTS = 500
_DENSE_ALLOWANCE = 30


@dataclass(frozen=True, eq=False)
class _Components:
    """One replicate of an effect's first part is `vectors @ components`."""

    vectors: Floats | sparse.sparray
    precision: Numeric  # Of each component: traced, or 0 if the prior is not followed.
    log_prior: Numeric = 0.0  # The prior that `precision` stands for.
    eigenvalues: Floats | None = None  # Of BYM2's structure, if its structured part is integrated out.


class Noncentring:
    """The frame in which a model is sampled, and the way back from it to the parameters."""

    def __init__(self, binding: Binding, problem: Problem) -> None:
        self._binding = binding
        tracer, dense = Tracer(binding, binding.tables, problem.basis), _suits_dense(binding, problem)
        blocks = {name: _components(tracer, name, dense) for name in binding.layouts}
        self._collapsed = {name: block for name, block in blocks.items() if block.eigenvalues is not None}
        precisions = [
            tracer.constant(block.precision).broadcast_to((_copies(binding, name, block), block.vectors.shape[1]))
            for name, block in blocks.items()
        ]
        theta = np.arange(problem.n_latent, tracer.n_inputs)
        prior = tracer.compile(-tracer.total([tracer.constant(block.log_prior) for block in blocks.values()]))
        self.frame = Frame(
            problem,
            tracer.compile(-self._marginal_log_density(tracer)) if self._collapsed else problem.objective.program,
            _rotation(binding, problem, blocks) if dense else sparse.eye_array(problem.n_latent, format="csr"),
            compile_program(tracer.tape, theta, concatenate([tracer.constant(np.zeros(0)), *precisions]).rows),
            _objective(prior, problem.n_latent) if dense else None,
        )

    def to_parameters(self, points: Floats, rng: np.random.Generator) -> Floats:
        """Rows of unconstrained parameters, with each part that was integrated out drawn given the rest."""
        coordinates, theta = self.frame.to_inputs(points)
        latent = self.frame.problem.to_latent(coordinates)
        for name, block in self._collapsed.items():
            place, layout = self._binding.slices[name], self._binding.layouts[name]
            middle = place.start + layout.size // 2
            sigma, mixing = (self._natural(name, argument, theta) for argument in ("sigma", "mixing"))
            total = latent[:, place.start : middle].reshape(-1, *layout.shape[1:]) @ block.vectors
            assert block.eigenvalues is not None
            weight = block.eigenvalues * (1 - mixing) + mixing
            noise = np.sqrt((1 - mixing) / weight) * rng.standard_normal(total.shape)
            structured = (np.sqrt(mixing) * total / (sigma * weight) + noise) @ block.vectors.T
            latent[:, middle : place.stop] = structured.reshape(len(points), -1)
        return np.hstack([latent, theta])

    def _natural(self, name: str, argument: str, theta: Floats) -> Floats:
        return self._binding.natural(self._binding.slots[name][argument], theta)[:, None, None]

    def _marginal_log_density(self, tracer: Tracer) -> Traced:
        terms = [tracer.log_likelihood(name, y) for name, y in self._binding.responses.items()]
        terms += [tracer.latent_log_prior(name) for name in self._binding.layouts if name not in self._collapsed]
        for name, block in self._collapsed.items():
            terms.append(normal_log_density(tracer.parts[name][0].mix(block.vectors.T), block.precision**-0.5))
        return tracer.total(terms + tracer.hyper_log_priors())


def _suits_dense(binding: Binding, problem: Problem) -> bool:
    effects = binding.structure.effects
    size = sum(layout.size // (2 if type(effects[name]) is BYM2 else 1) for name, layout in binding.layouts.items())
    affordable = size**2 / 2 <= _DENSE_ALLOWANCE * len(problem.objective.program.source)
    return 0 < size <= MOST_DENSE_COMPONENTS and (size <= _FEW_COMPONENTS or affordable)


def _components(tracer: Tracer, name: str, dense: bool) -> _Components:
    """Classes must match exactly, as a subclass may have any prior."""
    effect = tracer.binding.structure.effects[name]
    levels, hypers = tracer.layouts[name].levels, tracer.block_hypers(name)
    if type(effect) is IID:
        return _Components(sparse.eye_array(len(levels)), hypers["sigma"] ** -2, tracer.latent_log_prior(name))
    if not (dense and isinstance(effect, Effect)) or type(effect) not in (AR1, RW1, RW2, ICAR, BYM2):
        return _Components(sparse.eye_array(len(levels)), 0.0)
    if type(effect) is AR1:
        vectors, precision = _cosines(np.diff(effect._positions(levels)), hypers["correlation"])
        return _Components(vectors, precision * hypers["sigma"] ** -2, tracer.latent_log_prior(name))
    eigenvalues, vectors = np.linalg.eigh(_structure(effect, levels))
    if type(effect) is BYM2:
        variance = hypers["sigma"] ** 2 * (1 - hypers["mixing"] + hypers["mixing"] / eigenvalues)
        return _Components(vectors, 1 / variance, tracer.latent_log_prior(name), eigenvalues)
    log_prior = effect.log_density(tracer.parts[name][0], levels, **hypers)
    return _Components(vectors, np.maximum(eigenvalues, 0.0) * hypers["sigma"] ** -2, log_prior)


def _structure(effect: Effect, levels: pd.Index) -> Floats:
    """The precision matrix at sigma = 1, read from the effect's own density."""
    tape, size = Tape(), len(levels)
    values = Traced(tape, tape.inputs(size)).reshape(1, size)
    energy = -effect.log_density(values, levels, sigma=Traced.of(tape, [1.0])).sum()
    workspace = Workspace(_objective(compile_program(tape, np.arange(size), energy.rows), size))
    workspace.value(np.zeros(size), np.zeros(0))
    return workspace.objective.analysis.symmetric(workspace.hessian()).toarray()


def _cosines(gaps: Ints, correlation: Traced) -> tuple[Floats, Array]:
    """Waves from constant to alternating, which stay nearly independent under an AR1 of any correlation.

    Also the diagonal of the precision in that basis, at sigma = 1.
    """
    steps = np.arange(len(gaps) + 1)
    vectors = np.cos(np.pi * np.outer(steps, steps) / max(len(gaps), 1))
    precision = (vectors[0] ** 2 + vectors[-1] ** 2) / 2
    for gap in np.unique(gaps):
        before, after, carried = vectors[:-1][gaps == gap], vectors[1:][gaps == gap], correlation ** float(gap)
        rough, smooth = (((after + sign * before) ** 2).sum(axis=0) / 4 for sign in (-1, 1))
        precision = precision + rough * ((1 + carried) / (1 - carried)) + smooth * ((1 - carried) / (1 + carried))
    return vectors, precision


def _copies(binding: Binding, name: str, block: _Components) -> int:
    n_parts, n_replicates, _ = binding.layouts[name].shape
    return n_replicates * (n_parts if block.eigenvalues is None else 1)


def _rotation(binding: Binding, problem: Problem, blocks: dict[str, _Components]) -> sparse.csr_array:
    pieces = []
    for name, block in blocks.items():
        n_parts, n_replicates, _ = binding.layouts[name].shape
        pieces.append(
            sparse.kron(sparse.eye_array(n_parts * n_replicates, _copies(binding, name, block)), block.vectors, "csr")
        )
    # The sampler holds this in single precision, and the draws must come from the very same map.
    return sparse.csr_array(problem.inverse_basis @ sparse.block_diag(pieces)).astype(np.float32).astype(np.float64)


def _objective(program: Program, size: int) -> Objective:
    return Objective(program, size, sparse.eye_array(size), "scipy")
