"""Checks of the engine's derivatives against autograd's."""

from contextlib import contextmanager
from unittest import mock

import autograd
import autograd.numpy as anp
import numpy as np
from numpy.testing import assert_allclose
from scipy import sparse

from elgm.domains import DOMAINS
from elgm.engine.evaluation.objective import Objective, Workspace
from elgm.engine.evaluation.program import compile_program
from elgm.engine.linalg.solvers import best_solver
from elgm.engine.tracing import deferred
from elgm.engine.tracing.autograd_rules import call_traced
from elgm.engine.tracing.tape import Tape
from elgm.engine.tracing.traced import Traced
from elgm.inference.laplace.approximation import Laplace
from elgm.model.compilation import compile_problem
from elgm.model.model import bind


def assert_close(actual, expected, tolerance=1e-9):
    """Relative to the largest entry, as small entries are differences of large ones."""
    assert np.isfinite(expected).all()
    assert_allclose(actual, expected, rtol=0, atol=tolerance * (1 + np.abs(expected).max(initial=0)))


def compiled(function, size, n_parameters=0):
    """A workspace for a scalar function of a vector."""
    tape = Tape()
    output = Traced.of(tape, call_traced(function, Traced(tape, tape.inputs(size + n_parameters, n_parameters))))
    program = compile_program(tape, np.arange(size + n_parameters), output.rows)
    return Workspace(Objective(program, size, sparse.eye_array(size), best_solver()))


@contextmanager
def as_if_long(length=2):
    """Treat short arrays as long tables are treated."""
    with mock.patch.object(deferred, "LONG", length):
        yield


def check_to_third_order(function, x, oracle=None, n_parameters=0):
    """All derivatives of a weighted sum of squares of the function, as scalar nodes and as formulas in columns."""
    oracle = oracle or function
    weights = np.random.default_rng(0).uniform(0.5, 1.5, np.shape(oracle(x)))

    def total(f):
        # The cubes keep every derivative dependent on x, as autograd wants.
        return lambda z: anp.sum(weights * (f(z) + 0.3) ** 2) + anp.sum(z**3)

    size = len(x) - n_parameters
    with as_if_long():
        in_columns = compiled(total(function), size, n_parameters)
    check_derivatives([compiled(total(function), size, n_parameters), in_columns], total(oracle), x)


def check_derivatives(workspaces, function, x):
    """The value, gradient and Hessian, the Hessian's gradient, and products with the Hessian."""
    size, rng = workspaces[0].objective.n_variables, np.random.default_rng(0)
    contrast, direction = rng.normal(size=(size, size)), rng.normal(size=size)
    contrast, n_parameters = contrast + contrast.T, len(x) - size

    def hessian(z):
        return autograd.hessian(lambda v: function(anp.concatenate([v, z[size:]])))(z[:size])

    value, gradient, second = function(x), autograd.grad(function)(x), hessian(x)
    third = autograd.grad(lambda z: 0.5 * anp.sum(contrast * hessian(z)))(x)
    along = autograd.grad(lambda z: anp.dot(autograd.grad(function)(z)[:size], direction))(x)
    for workspace in workspaces:
        analysis = workspace.objective.analysis
        assert_close(workspace.value(x[:size], x[size:]), value)
        assert_close(workspace.slope, gradient[:size])
        assert_close(analysis.symmetric(workspace.hessian()).toarray(), second)
        assert_close(workspace.half_log_determinant_slope(contrast[analysis.row, analysis.column]), third[:size])
        assert_close(workspace.total_gradient(direction), (gradient + third + along)[size:])
        assert_close(workspace.hessian_times(direction, parameters=n_parameters > 0), along)
        assert_close(workspace.gradient, gradient)


def autograd_energy(binding, arguments):
    """Minus the log joint density, with autograd's arrays passed through the blocks' own methods.

    `arguments(effects, hypers)` gives the likelihood's arguments from each effect's value in each row.
    """
    [(likelihood_name, likelihood)] = binding.structure.likelihoods.items()
    free, table = binding.parameters.hypers, binding.tables[None]
    designs = {
        n: sparse.csr_array(e._design(binding.layouts[n], table)).toarray()
        for n, e in binding.structure.effects.items()
    }

    def energy(x, theta):
        hypers = {name: np.array([hyper.prior]) for name, hyper in binding.hypers.items() if not hyper.is_free}
        hypers |= {hyper.name: DOMAINS[hyper.domain].natural(theta[i : i + 1]) for i, hyper in enumerate(free)}
        own = {block: {key: hypers[name] for key, name in slots.items()} for block, slots in binding.slots.items()}
        total, effects = 0.0, {}
        for i, hyper in enumerate(free):
            total = total + anp.sum(hyper.prior._log_density_unconstrained(theta[i : i + 1], hyper.domain))
        for name, effect in binding.structure.effects.items():
            parts = anp.reshape(x[binding.slices[name]], binding.layouts[name].shape)
            total = total + effect._log_prior(parts, binding.layouts[name], own[name])
            effects[name] = anp.dot(designs[name], anp.ravel(parts[0]))
        y = binding.responses[likelihood_name]
        return -total - anp.sum(likelihood.log_density(y, **arguments(effects, hypers), **own[likelihood_name]))

    return energy


def check_laplace(model, X, y, arguments):
    """The energy's derivatives, the Laplace approximation, its gradient and the mean correction."""
    binding = bind(model, X, y)
    problem, energy = compile_problem(binding, best_solver()), autograd_energy(binding, arguments)
    laplace, size, rng = Laplace(problem), problem.n_latent, np.random.default_rng(1)
    x, theta = rng.normal(0, 0.3, size), rng.normal(-0.3, 0.3, problem.n_hyper)
    hessian = autograd.hessian(energy)
    assert_close(laplace.energy(x, theta), energy(x, theta))
    assert_close(laplace.workspace.gradient, np.concatenate(autograd.grad(energy, (0, 1))(x, theta)))
    assert_close(problem.objective.analysis.symmetric(laplace.workspace.hessian()).toarray(), hessian(x, theta))

    point = laplace.evaluate(theta, np.zeros(size), "a test")
    mode, expansion = point.mode, laplace.expand(point)

    def penalised(x, theta):
        return energy(x, theta) + 0.5 * anp.linalg.slogdet(hessian(x, theta))[1]

    in_x, in_theta = autograd.grad(penalised, (0, 1))(mode, theta)
    shift = -np.linalg.solve(hessian(mode, theta), in_x)
    through_mode = autograd.grad(lambda t: anp.dot(autograd.grad(energy)(mode, t), shift) + 0 * anp.sum(t))(theta)
    # The mode is found to 1e-8 standard deviations, and these inherit that error.
    assert_close(point.log_density, 0.5 * size * np.log(2 * np.pi) - penalised(mode, theta), 1e-7)
    assert_close(expansion.gradient, -(in_theta + through_mode), 1e-6)
    assert_close(expansion.shift, shift, 1e-6)
