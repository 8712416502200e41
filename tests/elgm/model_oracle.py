"""Any bound model's density, from its blocks' own code run on autograd's arrays, with no tape."""

import autograd
import autograd.numpy as anp
import autograd.scipy.special
import numpy as np
from scipy import sparse

from elgm.domains import DOMAINS
from elgm.engine.linalg.solvers import best_solver
from elgm.expressions import Call, Column, Constant, Lookup, _key_codes
from elgm.hyperparameters import Hyperparameter
from elgm.inference.laplace.approximation import Laplace
from elgm.likelihoods.base import Owned
from elgm.likelihoods.thresholds import Threshold, to_thresholds
from elgm.model.compilation import compile_problem, latent_basis
from tests.elgm.oracles import assert_close


class _Values:
    def __init__(self, binding, latent, theta):
        self.binding, free = binding, binding.parameters.hypers
        self.hypers = {name: np.array([hyper.prior]) for name, hyper in binding.hypers.items() if not hyper.is_free}
        self.hypers |= {hyper.name: DOMAINS[hyper.domain].natural(theta[i : i + 1]) for i, hyper in enumerate(free)}
        self.parts = {name: anp.reshape(latent[at], binding.layouts[name].shape) for name, at in binding.slices.items()}

    def own(self, block):
        return {key: self.hypers[name] for key, name in self.binding.slots[block].items()}

    def __call__(self, expression, table):
        tables, name_of = self.binding.tables, self.binding.structure.name_of
        match expression:
            case Constant():
                return expression.value
            case Column():
                return tables[table].numbers(expression.name)
            case Hyperparameter():
                return self.hypers[expression.name]
            case Owned():
                return self.own(name_of(expression.likelihood))[expression.argument]
            case Threshold():
                return to_thresholds(anp.ravel(self.parts[name_of(expression.block)]))[expression.place]
            case Call(function=function):
                if isinstance(function, np.ufunc):
                    function = getattr(anp, function.__name__, None) or getattr(
                        autograd.scipy.special, function.__name__
                    )
                return function(*(self(argument, table) for argument in expression.arguments))
            case Lookup():
                [(operand, source)] = expression._operands(table)
                wanted, offered, _ = _key_codes(tables[table], tables[source], expression.by)
                return anp.sum(np.equal.outer(wanted, offered) * self(operand, source), axis=1)
        name = name_of(expression)
        design = sparse.csr_array(expression._design(self.binding.layouts[name], tables[table])).toarray()
        return anp.dot(design, anp.ravel(self.parts[name][0]))


def log_joint(binding, latent, theta):
    values, structure, total = _Values(binding, latent, theta), binding.structure, 0.0
    for i, hyper in enumerate(binding.parameters.hypers):
        total = total + anp.sum(hyper.prior._log_density_unconstrained(theta[i : i + 1], hyper.domain))
    for name, effect in structure.effects.items():
        total = total + effect._log_prior(values.parts[name], binding.layouts[name], values.own(name))
    for name, likelihood in structure.likelihoods.items():
        rows = np.ones(len(binding.tables[likelihood.table]))
        arguments = {key: rows * values(one, likelihood.table) for key, one in structure.arguments[name].items()}
        arguments |= {key: rows * value for key, value in values.own(name).items() if key not in arguments}
        total = total + anp.sum(likelihood.log_density(binding.responses[name], **arguments))
    return total


def check_against_autograd(binding):
    """The energy, its gradient and its Hessian. Differences check the Laplace gradient, with its third derivatives."""
    problem, basis, rng = compile_problem(binding, best_solver()), latent_basis(binding), np.random.default_rng(1)
    laplace, matrix = Laplace(problem), basis.matrix.toarray()

    def energy(z, theta):
        return -log_joint(binding, anp.dot(matrix, z), theta) - basis.log_volume

    z, theta = rng.normal(0, 0.3, problem.n_latent), problem.start + rng.normal(0, 0.3, problem.n_hyper)
    assert_close(laplace.energy(z, theta), energy(z, theta))
    assert_close(laplace.workspace.gradient, np.concatenate(autograd.grad(energy, (0, 1))(z, theta)))
    hessian = problem.objective.analysis.symmetric(laplace.workspace.hessian())
    direction = rng.normal(size=len(z))
    assert_close(hessian @ direction, autograd.hessian_vector_product(energy)(z, theta, direction))

    step = 1e-3 * rng.normal(size=len(theta))
    middle, up, down = (laplace.evaluate(theta + k * step, np.zeros(len(z)), "a test") for k in (0, 1, -1))
    assert_close(laplace.expand(middle).gradient @ step * 1e3, (up.log_density - down.log_density) * 500, 1e-4)
