"""Every function that can be compiled, against autograd to third order."""

import math

import autograd.numpy as anp
import numpy as np
import pytest
import scipy.sparse
import scipy.special
import scipy.stats
from autograd.extend import primitive
from autograd.scipy import special, stats
from autograd.scipy.stats.norm import logpdf as imported_by_name
from hypothesis import given, settings
from hypothesis import strategies as st

from elgm.engine.tracing import array_rules, traced
from tests.elgm.oracles import check_to_third_order, compiled

POINT = np.array([0.2, 0.7, 0.45, 0.9])
MATRIX = np.array([[1.0, 0.0, -2.0, 0.5], [0.3, 1.0, 0.0, 0.0], [0.0, 2.0, 1.0, -1.0]])
COUNTS = np.array([0.0, 3.0, 1.0, 7.0])


def unary(function, shift=0.0):
    return lambda x: function(x - shift)


def binary(function):
    return lambda x: function(x, x[::-1] * 0.8)


def gated(test):
    return lambda x: test(x) * x


def square(x):
    return anp.reshape(x, (2, 2))


SIGNED = "negative square sin cos arctan tanh sign absolute fabs exp exp2 expm1 log1p tan arcsin arccos sinh cosh"
SIGNED += " arcsinh arctanh reciprocal"
BINARY = "add subtract multiply divide power hypot logaddexp maximum minimum"
COMPARISONS = "greater less greater_equal less_equal equal not_equal"

# A function, or a function and its equivalent where autograd cannot differentiate the first.
CASES = {
    **{name: unary(getattr(anp, name), 0.5) for name in SIGNED.split()},
    **{name: unary(getattr(anp, name)) for name in ["sqrt", "log", "log2", "log10"]},
    **{name: unary(getattr(special, name)) for name in ["expit", "logit", "erf", "erfc", "gamma", "gammaln"]},
    **{name: binary(getattr(anp, name)) for name in BINARY.split()},
    **{name: binary(getattr(special, name)) for name in ["beta", "betaln"]},
    **{name: gated(lambda x, name=name: getattr(anp, name)(x, 0.45)) for name in COMPARISONS.split()},
    **{name: gated(lambda x, f=name: getattr(anp, f)(x > 0.5, x < 0.8)) for name in ["logical_and", "logical_or"]},
    "logical_not": gated(lambda x: anp.logical_not(x > 0.5)),
    "bitwise_and": gated(lambda x: (x > 0.3) & (x < 0.8)),
    "bitwise_or": gated(lambda x: (x < 0.3) | (COUNTS > 5)),
    "invert": gated(lambda x: ~(x > 0.5)),
    "positive": (lambda x: +x, lambda x: x),
    "log_expit": (scipy.special.log_expit, lambda x: anp.log(special.expit(x))),
    "ndtr": (scipy.special.ndtr, stats.norm.cdf),
    "log_ndtr": (lambda x: scipy.special.log_ndtr(9 * x - 7), lambda x: anp.log(stats.norm.cdf(9 * x - 7))),
    "xlogy": (lambda x: scipy.special.xlogy(COUNTS, x * COUNTS), lambda x: COUNTS * anp.log(x * COUNTS.clip(1))),
    "xlog1py": (binary(scipy.special.xlog1py), binary(lambda a, b: a * anp.log1p(b))),
    **{name: (lambda x, f=name: getattr(anp, f)(square(x), axis=0)) for name in ["sum", "mean", "var", "std", "prod"]},
    "max": lambda x: anp.max(square(x), axis=1, keepdims=True) * anp.max(x),
    "min": lambda x: anp.min(square(x), axis=0),
    "cumsum": lambda x: anp.cumsum(square(x), axis=0) * square(anp.cumsum(x)),
    "diff": lambda x: anp.diff(x, 2),
    "dot": lambda x: anp.dot(MATRIX, x) * anp.dot(x, MATRIX.T) + anp.dot(x, x),
    "matrix product": lambda x: square(x) @ square(x).T + MATRIX[:2, :2] @ square(x),
    "sparse matrix": (lambda x: x @ scipy.sparse.csr_array(MATRIX.T), lambda x: x @ MATRIX.T),
    "outer": lambda x: anp.outer(x, COUNTS) + anp.outer(x, x),
    "where": lambda x: anp.where(x > 0.5, anp.exp(x), x**3) + anp.where(COUNTS, x, -x),
    "clip": lambda x: anp.clip(x, 0.3, 0.8) + anp.clip(x, 0.5, np.inf),
    "shape": lambda x: x * anp.shape(x)[0],
    "ndim": lambda x: x * anp.ndim(square(x)),
    "size": lambda x: x * anp.size(x),
    "zeros_like": lambda x: x + anp.zeros_like(x),
    "ones_like": lambda x: x + anp.ones_like(x),
    **{name: unary(getattr(anp, name)) for name in ["atleast_1d", "atleast_2d", "squeeze"]},
    "broadcast_to": (lambda x: anp.broadcast_to(x, (3, 4)), lambda x: x + 0 * MATRIX),
    "expand_dims": lambda x: anp.expand_dims(x, 1) * x,
    "flip": (anp.flip, lambda x: x[::-1]),
    "moveaxis": lambda x: anp.moveaxis(square(x), 0, 1),
    "swapaxes": lambda x: anp.swapaxes(square(x), 0, 1),
    "transpose": lambda x: anp.transpose(square(x)),
    "ravel": lambda x: anp.ravel(square(x).T),
    "repeat": lambda x: anp.repeat(x, 2),
    "reshape": lambda x: x.reshape(2, -1),
    "roll": lambda x: anp.roll(x, 1),
    "take": (lambda x: anp.take(x, [3, 3, 0]), lambda x: x[np.array([3, 3, 0])]),
    "tile": lambda x: anp.tile(x, 2),
    **{f: (lambda x, f=f: getattr(anp, f)([x, COUNTS, x**2])) for f in array_rules._JOINS},
    "stack on an axis": lambda x: anp.stack([x, anp.exp(x)], axis=1),
    "array": lambda x: anp.array([x[0], 2.0, x[1] * x[3]]),
    "append": lambda x: anp.append(x, 1.0),
    "logsumexp": lambda x: special.logsumexp(anp.stack([x, -x, COUNTS]), axis=0),
    "logsumexp of a list": (
        lambda x: special.logsumexp([x, -x], axis=0),
        lambda x: anp.logaddexp(x, -x),
    ),
    "logaddexp with no first term": (lambda x: anp.logaddexp(-np.inf, x), lambda x: x),
    "power of a zero dose": (lambda x: COUNTS**x, lambda x: (COUNTS > 0) * (COUNTS + (COUNTS == 0)) ** x),
    "a plain function of data": (lambda x: x * np.floor(0 * x + COUNTS / 2), lambda x: x * np.floor(COUNTS / 2)),
    "a user's primitive": (primitive(lambda x: np.log1p(np.exp(x))), lambda x: anp.logaddexp(0.0, x)),
    **{
        f"norm.{name}": (lambda x, name=name: getattr(stats.norm, name)(COUNTS / 4, x, x[::-1]))
        for name in ["pdf", "logpdf", "cdf", "logcdf", "sf", "logsf"]
    },
    "keywords": (lambda x: imported_by_name(COUNTS, loc=x, scale=x[0]), lambda x: stats.norm.logpdf(COUNTS, x, x[0])),
    "t": lambda x: stats.t.logpdf(COUNTS, 5 * x[0], x, x[::-1]) + stats.t.pdf(x, 3.0),
    "gamma distribution": lambda x: stats.gamma.logpdf(x, 3 * x[::-1]) + stats.gamma.pdf(x, 2.0),
    "chi2": lambda x: stats.chi2.logpdf(x, 3.0) + stats.chi2.pdf(x, 4.0),
    "beta distribution": lambda x: stats.beta.logpdf(x, 3 * x[0], x[::-1]) + stats.beta.pdf(x, 2.0, 3.0),
    "poisson": lambda x: stats.poisson.logpmf(COUNTS, x) + stats.poisson.pmf(COUNTS, 3 * x),
}


def test_every_rule_is_listed():
    rules = {*traced.POINTWISE, *traced.FUNCTIONS} - {"matmul", "cholesky"}  # See test_matrices.py.
    assert rules <= set(CASES)


@pytest.mark.parametrize("name", sorted(CASES))
def test_rule(name):
    function, oracle = CASES[name] if isinstance(CASES[name], tuple) else (CASES[name], None)
    check_to_third_order(function, POINT, oracle)


@pytest.mark.parametrize("name, shapes", [("gamma", [2.5]), ("chi2", [3.0]), ("beta", [2.0, 0.7]), ("t", [4.0])])
def test_location_and_scale_are_scipys(name, shapes):
    workspace = compiled(lambda x: getattr(stats, name).logpdf(x[0], *shapes, loc=x[1], scale=x[2]), 3)
    expected = getattr(scipy.stats, name).logpdf(1.2, *shapes, loc=0.3, scale=1.7)
    assert workspace.value(np.array([1.2, 0.3, 1.7]), np.zeros(0)) == pytest.approx(expected, rel=1e-12)


def safe(x, keep):
    return anp.where(keep, x, 1.0)


UNTAKEN = {
    "log": (lambda x: anp.where(x > 0, anp.log(x), x), lambda x: anp.where(x > 0, anp.log(safe(x, x > 0)), x)),
    "second branch": (
        lambda x: anp.where(x <= 0, x, x * anp.sqrt(x) / x[3]),
        lambda x: anp.where(x <= 0, x, safe(x, x > 0) ** 1.5 / x[3]),
    ),
    "zero over zero": (
        lambda x: anp.where(x == 0, 1.0, anp.expm1(x) / x),
        lambda x: anp.where(x == 0, 1.0, anp.expm1(x) / safe(x, x != 0)),
    ),
    "overflow": (
        lambda x: anp.where(x > 1, x, anp.exp(500 * x - 300)),
        lambda x: anp.where(x > 1, x, anp.exp(500 * safe(x, x <= 1) - 300)),
    ),
    "nested": (
        lambda x: anp.where(x > 0, anp.where(COUNTS > 0, anp.log(x), anp.sqrt(x)), 0.0),
        lambda x: anp.where(x > 0, anp.log(safe(x, x > 0)), 0.0),
    ),
    "exact logarithm": (
        lambda x: anp.where(x > 0, anp.log(1 - special.expit(20 * x)) / 20, x),
        lambda x: anp.where(x > 0, -anp.logaddexp(0.0, 20 * x) / 20, x),
    ),
    "infinite constant": (lambda x: anp.where(x > -5, x, -np.inf), lambda x: x),
    "missing constant": (lambda x: anp.where(x > -5, x, np.nan), lambda x: x),
    "infinite constant, on data": (
        lambda x: anp.log(-anp.expm1(-anp.where(COUNTS > 0, 1 + x**2, np.inf))),
        lambda x: (COUNTS > 0) * anp.log(-anp.expm1(-1 - x**2)),
    ),
    "condition on data": (
        lambda x: anp.where(COUNTS > 0, x * np.log(COUNTS), x),
        lambda x: x * np.where(COUNTS > 0, np.log(COUNTS + 1e-300), 1.0),
    ),
}


@pytest.mark.parametrize("name", UNTAKEN)
def test_a_branch_that_is_not_taken_does_no_harm(name):
    function, oracle = UNTAKEN[name]
    check_to_third_order(function, np.array([-1.0, 0.0, 0.6, 3.0]), oracle)


@pytest.mark.parametrize("constant", [-np.inf, np.inf, np.nan])
def test_a_branch_that_is_taken_keeps_its_value(constant):
    workspace = compiled(lambda x: anp.where(x > 0, x, constant), 1)
    np.testing.assert_equal(workspace.value(np.array([-1.0]), np.zeros(0)), constant)


@pytest.mark.parametrize("function", [lambda x: anp.where(x >= 0, anp.sqrt(x * x), 1e6), lambda x: anp.minimum(x, 1e6)])
def test_a_small_value_keeps_its_precision_beside_a_large_one(function):
    assert compiled(function, 1).value(np.array([1e-12]), np.zeros(0)) == pytest.approx(1e-12, rel=1e-14, abs=0)


@pytest.mark.parametrize(
    "function, message",
    [
        (lambda x: x if x[0] > 0 else -x, "Use `where"),
        (lambda x: math.exp(x[0]), "cannot compile"),
        (scipy.stats.norm.logpdf, "autograd.scipy.stats"),
        (special.digamma, "cannot compile psi"),
        (anp.sort, "cannot compile sort"),
        (lambda x: x[x > 0], "cannot compile"),
        (lambda x: None, "`return` missing"),
    ],
)
def test_what_cannot_be_compiled_is_refused(function, message):
    with pytest.raises(TypeError, match=message):
        compiled(function, 2)


STEPS = [
    lambda a, b: a + b,
    lambda a, b: a - 2 * b,
    lambda a, b: a * b,
    lambda a, b: a / (1 + b**2),
    lambda a, b: anp.exp(anp.sin(a)),
    lambda a, b: anp.log(special.expit(a)) - anp.log(1 - special.expit(b)),
    lambda a, b: anp.log(3 * anp.exp(anp.tanh(a))),
    lambda a, b: a[::-1] * COUNTS / 4,
    lambda a, b: a * anp.mean(b),
    lambda a, b: anp.dot(MATRIX.T, anp.dot(MATRIX, a)) / 5,
    lambda a, b: anp.where(COUNTS > 2, a, b),
    lambda a, b: anp.where(a > 0.123, anp.sqrt(1 + a**2), b),
]


@settings(derandomize=True, max_examples=40, deadline=None)
@given(st.lists(st.tuples(st.sampled_from(STEPS), st.integers(0, 9), st.integers(0, 9)), min_size=1, max_size=6))
def test_random_expressions(steps):
    def function(x):
        values = [x, COUNTS / 5 - 0.4]
        for step, first, second in steps:
            values.append(step(values[-1 - first % len(values)], values[-1 - second % len(values)]))
        return values[-1] + x

    check_to_third_order(function, POINT)
