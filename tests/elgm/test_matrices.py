"""Determinants, factors, dense designs, running sums and series, against SciPy and autograd."""

import pickle

import autograd
import autograd.numpy as anp
import numpy as np
import pytest
from scipy import sparse, special, stats

from elgm.engine.blocks.covariance import FactorProduct
from elgm.engine.blocks.determinant import LogDeterminant
from elgm.engine.evaluation.many import run_many
from elgm.engine.evaluation.objective import Workspace
from elgm.engine.hessian import running_sums
from elgm.engine.tracing import matrix_rules, tape
from elgm.inference.laplace import leaps
from elgm.matrices import log_determinant, multivariate_normal_log_density, times
from elgm.series import log_wright
from tests.elgm.oracles import assert_close, check_derivatives, check_to_third_order, compiled

RNG = np.random.default_rng(0)
PLACES = np.array([0.0, 0.4, 1.1, 1.3])
DISTANCE = abs(PLACES[:, None] - PLACES)
LINKS = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(4, 4))
DESIGN, GROUP = RNG.normal(size=(7, 3)), np.array([0, 1, 1, 0, 1, 0, 0])
POINT = np.array([0.3, -0.5, 0.2, 0.6, -0.1, 0.7, 1.4])  # The last two are parameters.


@pytest.fixture
def as_blocks(monkeypatch):
    for name in ("SMALL_FACTOR", "SHORT_SUM", "SMALL_PENCIL"):
        monkeypatch.setattr(matrix_rules, name, 0)
    monkeypatch.setattr(tape, "DENSE_WORK", 0)
    monkeypatch.setattr(tape, "DENSE_WIDTH", 1)


def covariance(x):
    return x[5] * anp.exp(-DISTANCE / x[6])


def field(x):
    return anp.dot(x[:4], anp.linalg.cholesky(covariance(x)).T)


def partial_likelihood(eta):
    return anp.log(anp.cumsum(anp.exp(eta)) + 0.0) - eta


CASES = {
    "determinant": lambda x: x[:5] * log_determinant([x[5] ** 2, 1, x[6]], [np.eye(4), LINKS, LINKS @ LINKS]),
    "determinant of two": lambda x: x[:5] * log_determinant([x[5] ** 2, 1], [np.diag(1 + PLACES), LINKS]),
    "sparse product": lambda x: times(x[:4] * x[5], LINKS),
    "whitened": lambda x: anp.exp(field(x) + x[4]),
    "whitened, on the left": lambda x: anp.exp(anp.linalg.cholesky(covariance(x)) @ (x[:4] * x[5] + 1)),
    "whitened, summed": lambda x: anp.log(anp.sum(anp.exp(field(x)))) * x[0],
    "centred": lambda x: multivariate_normal_log_density(x[:4], covariance(x)),
    "centred, two rows": lambda x: multivariate_normal_log_density(anp.stack([x[:4], x[1:5] ** 2]), covariance(x)),
    "centred, known": lambda x: multivariate_normal_log_density(x[:4] - x[4], np.exp(-DISTANCE)),
    "design": lambda x: anp.exp(anp.dot(DESIGN, x[:3]) + x[3:5][GROUP]),
    "design of products": lambda x: anp.sin(anp.dot(DESIGN, x[:3] * x[2:5] * x[5])) * x[2],
    "two designs": lambda x: anp.dot(DESIGN, x[:3]) * anp.exp(anp.dot(DESIGN**2, x[2:5])),
    "running sum": lambda x: partial_likelihood(anp.dot(DESIGN, x[:3]) + x[5] * x[3:5][GROUP]),
    "running sum of a field": lambda x: partial_likelihood(field(x) + x[4]),
    "walk": lambda x: anp.exp(anp.cumsum(x[:5]) + x[0]),
    "walk of a walk": lambda x: anp.sin(anp.cumsum(anp.cumsum(x[:5] * x[5] + 1))),
    "differences of sums": lambda x: anp.diff(anp.cumsum(anp.exp(x[:5])), 2) ** 2,
    "series": lambda x: log_wright(3 * x[:2], anp.exp(x[2:4] * x[5])),
    "series in a latent dispersion": lambda x: log_wright(3 * x[:3] + x[5], x[6]),
    "series in parameters": lambda x: x[:4] * log_wright(np.array([0.0, 4.0, 0.0, 12.0]) * x[5], x[6]),
}


@pytest.mark.parametrize("name", CASES)
def test_blocks_to_third_order(name, as_blocks):
    check_to_third_order(CASES[name], POINT, n_parameters=2)


@pytest.mark.parametrize("name", ["determinant", "determinant of two", "whitened", "centred, two rows"])
def test_small_matrices_need_no_block(name):
    workspace = compiled(lambda x: anp.sum(CASES[name](x)), 5, 2)
    assert not workspace.objective.program.blocks
    check_derivatives([workspace], lambda x: anp.sum(CASES[name](x)), POINT)


def value_of(function, x):
    return compiled(lambda z: anp.sum(function(z)), 0, len(x)).value(np.zeros(0), np.array(x))


def test_a_log_determinant_is_numpys(as_blocks):
    def function(x):
        return log_determinant([x[0], x[1]], [sparse.eye_array(4), LINKS])

    expected = np.linalg.slogdet(0.3 * np.eye(4) + 2 * LINKS.toarray())[1]
    assert [value_of(function, [0.3, 2.0]), function([0.3, 2.0])] == pytest.approx([expected] * 2)
    assert np.isnan([value_of(function, [-1.0, 2.0]), function([-1.0, 2.0])]).all()


def test_a_dense_normal_density_is_scipys(as_blocks):
    def function(x):
        return multivariate_normal_log_density(np.sin(DISTANCE[:2]), x[0] * anp.exp(-DISTANCE / x[1]))

    expected = stats.multivariate_normal(cov=0.3 * np.exp(-DISTANCE / 2)).logpdf(np.sin(DISTANCE[:2])).sum()
    assert [value_of(function, [0.3, 2.0]), function([0.3, 2.0]).sum()] == pytest.approx([expected] * 2)
    assert np.isnan(value_of(function, [-0.3, 2.0]))


@pytest.mark.parametrize("a", [0.01, 0.5, 1.0, 3.0, 100.0])
def test_the_series_is_the_sum_of_all_its_terms(a):
    peaks, j = np.array([1e-6, 0.1, 1.0, 2.5, 7.0, 30.0, 120.0, 400.0, 1e4]), np.arange(1.0, 12_000)[:, None]
    u = (1 + a) * np.log(peaks) + a * np.log(a)
    expected = special.logsumexp(j * u - special.gammaln(j + 1) - special.gammaln(j * a), axis=0)
    np.testing.assert_allclose(log_wright(u, a), expected, rtol=1e-13, atol=1e-12)
    assert value_of(lambda x: log_wright(u + x[0], x[1]), [0.0, a]) == pytest.approx(expected.sum(), rel=1e-13)


@pytest.mark.parametrize(
    "function, error, message",
    [
        (lambda x: log_determinant([x[0]], [np.eye(2), np.eye(2)]), ValueError, "one matrix for each"),
        (lambda x: log_determinant([x[0], 1], [np.eye(2), np.eye(3)]), ValueError, r"matrices\[1\] has shape"),
        (lambda x: log_determinant([x[0]], [np.tri(2)]), ValueError, "symmetric"),
        (lambda x: log_determinant([x[0]], [sparse.eye_array(200)]), TypeError, "not on the latent field"),
        (lambda x: multivariate_normal_log_density(x, np.eye(3)), ValueError, "must have shape"),
        (lambda x: anp.linalg.cholesky(x[1] * np.eye(200)) + 1, TypeError, "may only multiply"),
    ],
)
def test_mistakes_are_refused(function, error, message):
    with pytest.raises(error, match=message):
        compiled(function, 1, 1)


@pytest.mark.parametrize("block, method", [(LogDeterminant, "forward"), (FactorProduct, "_factorise")])
def test_what_reads_parameters_alone_is_computed_once_for_each_value_of_them(block, method, as_blocks, monkeypatch):
    calls, original = [], getattr(block, method)
    monkeypatch.setattr(block, method, lambda *args: calls.append(1) or original(*args))
    workspace = compiled(lambda x: anp.sum(CASES["whitened"](x) + CASES["determinant"](x)[:4] ** 2), 5, 2)
    for variables, parameters in [(POINT[:5], POINT[5:]), (-POINT[:5], POINT[5:]), (POINT[:5], 2 * POINT[5:])]:
        workspace.value(variables, parameters)
        workspace.hessian()
    assert len(calls) == 2


def test_an_interruption_in_a_block_passes_through_the_kernels(as_blocks, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    workspace = compiled(lambda x: anp.sum(CASES["whitened"](x)), 5, 2)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(FactorProduct, "_factorise", interrupt)
        workspace.value(POINT[:5], POINT[5:])
    assert workspace.value(POINT[:5], POINT[5:]) == pytest.approx(CASES["whitened"](POINT).sum())


def test_blocks_pickle_and_run_at_many_points(as_blocks):
    def function(x):
        return anp.sum(CASES["whitened"](x)) + anp.sum(CASES["determinant"](x)) + anp.sum(CASES["running sum"](x))

    workspace = Workspace(pickle.loads(pickle.dumps(compiled(function, 5, 2).objective)))
    program, points = workspace.objective.program, POINT + 0.1 * RNG.normal(size=(4, 7))
    assert_close(run_many(program, points)[:, 0], [function(point) for point in points])
    gradients = workspace.gradients(points)[1]
    workspace.value(points[3, :5], points[3, 5:])
    assert_close(gradients[3], workspace.gradient)
    tangent = workspace.linearise(program)
    assert_close(run_many(tangent, np.eye(5))[:, 0], workspace.slope)
    assert_close(workspace.transposed(tangent, np.ones((1, 1)))[0], workspace.slope)


def test_a_running_sum_runs_in_lanes(as_blocks):
    def function(x):
        return anp.sum(CASES["walk of a walk"](x))

    workspace, points = compiled(function, 5, 2), POINT + 0.1 * RNG.normal(size=(9, 7))
    assert not workspace.objective.program.calls_python
    assert_close(workspace.gradients(points)[1], [autograd.grad(function)(point) for point in points])


def frailty_energy(n_rows, n_groups, seed):
    """Cox's model with a slope and a frailty whose sd is 1, with rows from the last time to the first."""
    rng = np.random.default_rng(seed)
    group, slope, truth = np.arange(n_rows) % n_groups, rng.normal(size=n_rows), rng.normal(size=n_groups + 1)
    order = np.argsort(-rng.exponential(np.exp(-truth[0] * slope - truth[1:][group])))
    design = sparse.hstack([slope[:, None], sparse.eye_array(n_groups, format="csr")[group]], format="csr")[order]
    event = rng.uniform(size=n_rows) < 0.7
    return lambda x: anp.sum(event * partial_likelihood(times(x, design.T))) + anp.sum(x**2) / 2, truth


def test_a_long_running_sum_has_a_low_rank_term_that_is_all_but_exact(monkeypatch):
    energy, x = frailty_energy(1800, 600, 0)
    exact = compiled(energy, len(x))
    monkeypatch.setattr(running_sums, "MOST_EXACT", 0)
    workspace, results = compiled(energy, len(x)), []
    assert len(workspace.objective.analysis.row) < 3 * len(x)
    for one in (exact, workspace):
        one.value(x, np.zeros(0))
        factor = one.solver.factorise(one.hessian())
        inverse = factor.selected_inverse()
        slope = one.half_log_determinant_slope(inverse, factor)
        results.append((factor.log_determinant, inverse[factor.analysis.diagonal], factor.solve(x), slope))
    for expected, actual, tolerance in zip(*results, [1e-6, 1e-4, 2e-3, 1e-3], strict=True):
        assert_close(actual, expected, tolerance)

    root = factor.correlate(np.eye(len(x)))
    assert_close(root.T @ (root @ x), factor.solve(x))
    assert_close(factor.whiten(x[None])[0], root @ x)
    sides = []
    for step in (1e-5, -1e-5):
        workspace.value(x * (1 + step), np.zeros(0))
        sides.append(workspace.solver.factorise(workspace.hessian()).log_determinant / 2)
    assert slope @ x == pytest.approx((sides[0] - sides[1]) / 2e-5, rel=1e-7)


@pytest.mark.parametrize("is_downdated", [False, True])
def test_the_walkers_kernel_takes_the_steps_that_plain_algebra_does(monkeypatch, is_downdated):
    energy, x = frailty_energy(300, 100, 0)
    monkeypatch.setattr(running_sums, "MOST_EXACT", 0 if is_downdated else 10**9)
    workspace, rng, factors = compiled(energy, len(x)), np.random.default_rng(0), []
    for centre in (x, x / 2):
        workspace.value(centre, np.zeros(0))
        factors.append(workspace.solver.factorise(workspace.hessian()))
    roots, ends, step = leaps.gather_roots(factors), np.array([0, 1, 5]), rng.uniform(0.1, 0.3, 5)
    assert bool(roots.axes.size) == is_downdated
    motion, inputs = rng.standard_normal((leaps.N_LAYERS, 5, len(x))) / 3, np.empty((5, len(x)))
    starts, notes = motion.copy(), np.array([step, np.cos(step), np.sin(step), step])
    leaps.leap(workspace.objective.program, workspace.lend(5), roots, ends, motion, inputs, notes, 3)
    for row, factor in enumerate(factors[:1] + 4 * factors[1:]):
        z, momentum, slope, centre = starts[[leaps.Z, leaps.MOMENTUM, leaps.SLOPE, leaps.CENTRE], row]
        for share in (0.5, 1, 1):
            turned = np.exp(-1j * step[row]) * (z + 1j * (momentum - share * step[row] * (slope - z)))
            z, momentum = turned.real, turned.imag
            value = workspace.value(centre + factor.correlate(z[None])[0], np.zeros(0))
            slope = factor.whiten(workspace.slope[None])[0]
        assert_close(motion[[leaps.Z, leaps.MOMENTUM, leaps.SLOPE], row], np.array([z, momentum, slope]))
        assert notes[3, row] == pytest.approx(value)
