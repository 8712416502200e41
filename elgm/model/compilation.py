"""Turns a bound model into the numerical problem that inference works on."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from elgm.effects.constraints import Basis, join
from elgm.engine.evaluation.objective import Objective
from elgm.engine.evaluation.program import Program, select_outputs
from elgm.engine.tracing.traced import Traced, concatenate
from elgm.inference.problem import Problem
from elgm.model.binding import Binding
from elgm.model.ranges import Ranges
from elgm.model.ridges import trace_ridges
from elgm.model.start import latent_start
from elgm.model.tracing import Tracer


def compile_problem(binding: Binding, solver: str) -> Problem:
    """The negative log joint density, in coordinates that keep its Hessian sparse."""
    return compile_with_ranges(binding, solver)[0]


def compile_with_ranges(binding: Binding, solver: str) -> tuple[Problem, Ranges]:
    basis = latent_basis(binding)
    tracer = Tracer(binding, binding.tables, basis.matrix)
    observed = {name: tracer.log_likelihood(name, y) for name, y in binding.responses.items()}
    terms = [*observed.values(), *map(tracer.latent_log_prior, binding.layouts)]
    problem = as_problem(tracer, terms, basis, solver, trace_ridges(tracer, observed))
    return replace(problem, latent_start=basis.inverse @ latent_start(binding, problem.start)), Ranges(tracer)


def as_problem(
    tracer: Tracer, terms: list[Traced], basis: Basis, solver: str, ridges: Sequence[tuple[Traced, Traced]] = ()
) -> Problem:
    """The problem whose log density is the sum of `terms` and the hyperparameters' priors."""
    parameters = tracer.binding.parameters
    coupled = tracer.total(terms)
    energy = -tracer.total([coupled, *tracer.hyper_log_priors()]) - basis.log_volume
    means, precisions = [mean for mean, _ in ridges], [precision for _, precision in ridges]
    outputs = tracer.compile(concatenate([energy.reshape((1,)), *means]))
    program, end = select_outputs(outputs, np.arange(1)), len(outputs.output_constant)
    return Problem(
        objective=Objective(program, parameters.n_latent, abs(basis.matrix).T @ abs(basis.matrix), solver),
        ridge_means=select_outputs(outputs, np.arange(1, end)),
        ridge_precisions=tracer.compile(concatenate([tracer.constant([]), *precisions])),
        basis=basis.matrix,
        inverse_basis=basis.inverse,
        latent_names=parameters.latent_names,
        hyper_names=[hyper.unconstrained_name for hyper in parameters.hypers],
        start=parameters.start(),
        latent_start=np.zeros(parameters.n_latent),
        isolated=~tracer.tape.nodes.ancestors(coupled.rows.node)[parameters.n_latent : tracer.n_inputs],
        has_units=np.array([hyper.domain == "real" for hyper in parameters.hypers], dtype=bool),
    )


def compile_log_joint(binding: Binding) -> Program:
    """The log joint density of the parameters as users see them."""
    tracer = Tracer(binding, binding.tables)
    terms = [tracer.log_likelihood(name, y) for name, y in binding.responses.items()]
    terms += [tracer.latent_log_prior(name) for name in binding.layouts]
    return tracer.compile(tracer.total(terms + tracer.hyper_log_priors()))


def latent_basis(binding: Binding) -> Basis:
    bases, done = [], 0
    for name, effect in binding.structure.effects.items():
        if (own := effect._basis(binding.layouts[name])) is not None:
            _, n_replicates, n_levels = binding.layouts[name].shape
            end = binding.slices[name].stop
            bases += [Basis.identity(end - n_replicates * n_levels - done), *[own] * n_replicates]
            done = end
    rest = Basis.identity(binding.parameters.n_latent - done)
    return join([*bases, rest]) if bases else rest
