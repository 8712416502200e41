"""Effects against their covariances, written out densely: densities, prior draws, and prediction at new levels."""

import copy

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, interpolate, linalg, sparse, special, stats
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import kernels

import elgm
from elgm import (
    AR1,
    BYM2,
    GMRF,
    ICAR,
    IID,
    RW1,
    RW2,
    Correlated,
    EmpiricalBayes,
    Gaussian,
    GaussianProcess,
    Matern,
    Mesh,
    Model,
    Separable,
    Smooth,
)
from elgm.model.compilation import compile_problem
from elgm.model.model import bind
from tests.elgm.oracles import assert_close
from tests.elgm.test_blocks import (
    GRAPH,
    bym2_covariance,
    differences,
    icar_covariance,
    lattice,
    scaled,
    summing_to_zero,
)
from tests.zoo.scoring import table

RNG = np.random.default_rng(0)
SIGMA = 0.7
X = pd.DataFrame(
    {
        "site": np.resize(list("ABCDEF"), 24),
        "t": np.arange(24) // 6,
        "x": RNG.uniform(size=24),
        "y": RNG.uniform(size=24),
        "arm": np.resize(list("pq"), 24),
    }
)
Y = stats.zscore(RNG.normal(size=24))  # Of size and spread 1, the unit of the default priors.
LATER = X.assign(t=X["t"] + 2, x=RNG.uniform(size=24), y=RNG.uniform(size=24))
STRANGERS = LATER.assign(site=np.resize(list("ABXYZF"), 24))
MESH = Mesh([[0, 0], [1, 0], [0, 1], [1, 1], [0.4, 0.6]], [[0, 1, 4], [1, 3, 4], [4, 2, 3], [2, 0, 4]])
CORRELATIONS = np.array([[1, 0.5, -0.3], [0.5, 1, 0.4], [-0.3, 0.4, 1]])
PEDIGREE = np.linalg.inv(0.5 ** abs(np.subtract.outer(range(6), range(6))) + np.diag([1, 0, 0, 2, 0, 0]))
KNOTS = np.array([0.1, 0.2, 0.45, 0.5, 0.8, 0.9])


def same(rows, column):
    return np.equal.outer(rows[column].tolist(), rows[column].tolist()) * 1.0


def by_site(rows, covariance):
    place = rows["site"].map("ABCDEF".index)
    return covariance[np.ix_(place, place)]


def ar1(rows, correlation=0.6):
    return correlation ** abs(np.subtract.outer(rows["t"].to_numpy(), rows["t"].to_numpy()))


def walk(rows, order, sigma=1.0):
    """Fitted at 4 times, and carried on for 2."""
    change = np.array([-1, 0, 0, 1]) * (order == 2)
    precision, step = summing_to_zero(scaled(differences(4, order))) / sigma**2, scaled(differences(4, order))[0, 0]
    onwards = np.diff(np.eye(6), order, axis=0)[-2:]
    precision = linalg.block_diag(precision + np.outer(change, change) / 100**2, 0, 0)
    return np.linalg.inv(precision + step / sigma**2 * onwards.T @ onwards)[np.ix_(rows["t"], rows["t"])]


def cycle(rows, order):
    steps = np.linalg.matrix_power(np.roll(np.eye(5), 1, axis=0) - np.eye(5), order)
    return np.linalg.inv(summing_to_zero(scaled(steps.T @ steps)))[np.ix_(rows["t"] % 5, rows["t"] % 5)]


def process(rows, kernel):
    return kernel(rows[["x", "y"]].to_numpy()) + 1e-6 * same(rows, "x")


def spde(rows, reach=0.8):
    mass, stiffness, design = np.zeros(5), np.zeros((5, 5)), np.zeros((len(rows), 5))
    for corners in MESH.triangles:
        planes = np.linalg.inv(np.column_stack([np.ones(3), MESH.vertices[corners]]))
        area = 0.5 / abs(np.linalg.det(planes))
        mass[corners] += area / 3
        stiffness[np.ix_(corners, corners)] += area * planes[1:].T @ planes[1:]
        tents = np.column_stack([np.ones(len(rows)), rows[["x", "y"]]]) @ planes
        design[:, corners] += tents * (tents > 0).all(axis=1, keepdims=True)
    operator = 8 / reach**2 * np.diag(mass) + stiffness
    return design @ np.linalg.solve(operator / mass @ operator * reach**2 / (32 * np.pi), design.T)


def slopes(rows):
    terms = np.column_stack([np.ones(len(rows)), rows["x"], rows["t"]]) * [SIGMA, 2.0, 0.3]
    return same(rows, "site") * (terms @ CORRELATIONS @ terms.T)


PAIR = ["x", "y"]
KERNELS = {"exponential": 0.5, "matern32": 1.5, "matern52": 2.5, "rbf": np.inf}
SPACE, TIME, S = ICAR("site", GRAPH), AR1("t", correlation=0.6), SIGMA**2
# The effect, with its hyperparameters fixed; the covariance of its values in some rows; and the rows to predict.
CASES = {
    "slopes": (Correlated("site", ["x", "t"], sigma=[SIGMA, 2.0, 0.3], correlation=CORRELATIONS), slopes, STRANGERS),
    "pedigree": (
        GMRF("site", sparse.csr_matrix(PEDIGREE), list("ABCDEF"), sigma=SIGMA),
        lambda rows: S * by_site(rows, np.linalg.inv(PEDIGREE)),
        LATER,
    ),
    "cyclic RW1": (RW1("t", cyclic=True, period=5, sigma=SIGMA), lambda rows: S * cycle(rows, 1), LATER),
    "cyclic RW2": (RW2("t", cyclic=True, period=5, sigma=SIGMA), lambda rows: S * cycle(rows, 2), LATER),
    "SPDE": (Matern(PAIR, MESH, sigma=SIGMA, range=0.8), lambda rows: S * spde(rows), LATER),
    **{
        name: (
            GaussianProcess(PAIR, name, sigma=SIGMA, length_scale=0.3),
            lambda rows, nu=nu: S * process(rows, kernels.Matern(0.3, nu=nu)),
            LATER,
        )
        for name, nu in KERNELS.items()
    },
    "ICAR x AR1": (Separable(SPACE, TIME, sigma=SIGMA), lambda r: S * by_site(r, icar_covariance()) * ar1(r), LATER),
    "AR1 x IID": (Separable(TIME, IID("site", sigma=SIGMA)), lambda r: S * same(r, "site") * ar1(r), STRANGERS),
    "IID x RW1": (Separable(IID("site"), RW1("t"), sigma=SIGMA), lambda r: S * same(r, "site") * walk(r, 1), STRANGERS),
    "ICAR x RW2": (
        Separable(SPACE, RW2("t"), sigma=SIGMA),
        lambda rows: by_site(rows, icar_covariance()) * walk(rows, 2, SIGMA),
        LATER,
    ),
    "AR1 x BYM2": (
        Separable(TIME, BYM2("site", GRAPH, mixing=0.3, sigma=SIGMA)),
        lambda rows: by_site(rows, bym2_covariance(0.3)) * ar1(rows),
        LATER,
    ),
    "SPDE x AR1": (
        Separable(Matern(PAIR, MESH, range=0.8, sigma=SIGMA), TIME),
        lambda rows: S * spde(rows) * ar1(rows),
        LATER,
    ),
    "cycle x process": (
        Separable(RW1("t", cyclic=True, period=5), GaussianProcess(PAIR, length_scale=0.3), sigma=SIGMA),
        lambda rows: S * cycle(rows, 1) * process(rows, kernels.Matern(0.3)),
        LATER,
    ),
}


def fitted(effect, rows=X, y=Y, sigma=0.5):
    return EmpiricalBayes(Model(Gaussian(effect, sigma)), random_state=0).fit(rows, y)


@pytest.mark.parametrize("replicated", [False, True])
@pytest.mark.parametrize("name", CASES)
def test_evidence_and_prediction_equal_dense_algebra(name, replicated):
    effect, covariance, new = CASES[name]
    rows = pd.concat([X, new.assign(arm=np.resize(list("pqr"), 24))], ignore_index=True)
    prior = covariance(rows) * (same(rows, "arm") if replicated else 1)
    fit = fitted(copy.copy(effect).set_params(replicate="arm") if replicated else effect)
    marginal = prior[:24, :24] + 0.25 * np.eye(24)
    assert fit.log_evidence_ == pytest.approx(stats.multivariate_normal(cov=marginal).logpdf(Y), abs=1e-5)
    gain = np.linalg.solve(marginal, prior[:24, 24:])
    expected = np.sqrt(np.diag(prior[24:, 24:] - prior[24:, :24] @ gain))
    mean, sd = fit.predict(rows[24:], return_std=True)
    # Exact, unless there are too many new values to balance.
    assert abs((mean - Y @ gain) / expected).max() < 1e-3
    np.testing.assert_allclose(sd, expected, rtol=0.05 if name == "cycle x process" else 1e-3)


@pytest.mark.parametrize("name", ["matern52", "slopes", "ICAR x AR1", "AR1 x IID"])
def test_new_levels_are_drawn_jointly(name):
    effect, covariance, new = CASES[name]
    prior, fit = covariance(pd.concat([X, new])), fitted(effect)
    expected = prior[24:, 24:] - prior[24:, :24] @ np.linalg.solve(prior[:24, :24] + 0.25 * np.eye(24), prior[:24, 24:])
    found, sd = np.cov(fit.evaluate(fit.sample(4000), X=new).T), np.sqrt(np.diag(expected))
    assert abs((found - expected) / np.outer(sd, sd)).max() < 0.09  # 4 standard errors.


def test_a_process_conditions_each_draw_on_its_own_length_scale(monkeypatch):
    monkeypatch.setattr("elgm.effects.process._BUDGET", 0)
    fit = fitted(GaussianProcess("x", "exponential", sigma=1.0), {"x": [0.0, 5.0]}, [1.0, 2.0])
    lengths = np.geomspace(0.1, 30, 1000)
    draws = pd.DataFrame({"field[0]": 0.0, "field[5]": 3.0, "field.length_scale": lengths})
    carried = np.exp(-np.array([1.0, 2.0]) / lengths[:, None])
    white = (fit.evaluate(draws, X={"x": [6.0, 7.0]}) - 3 * carried) / np.sqrt(1 - carried**2)
    assert min(stats.kstest(part, "norm").pvalue for column in white.T for part in np.split(column, 2)) > 0.001


def test_a_smooth_is_a_smoothing_spline_that_is_straight_beyond_its_knots():
    def basis(x, order=0):
        spline, inside = interpolate.CubicSpline(KNOTS, np.eye(6), bc_type="natural"), np.clip(x, 0.1, 0.9)
        return spline(inside, order) + np.reshape(x - inside, (-1, 1)) * spline(inside, 1)

    penalty = integrate.quad_vec(lambda x: basis(x, 2).T @ basis(x, 2), 0.1, 0.9, points=KNOTS)[0]
    penalty *= np.exp(np.log(np.diag(np.linalg.pinv(penalty, rtol=1e-10))).mean()) / S
    design, grid = basis(X["x"].to_numpy()), np.linspace(-1, 2, 31)
    precision = penalty + design.T @ design / 0.25
    fit = fitted(elgm.Intercept(elgm.Flat()) + elgm.Linear("x", elgm.Flat()) + Smooth("x", KNOTS[::-1], sigma=SIGMA))
    mean, sd = fit.predict({"x": grid}, return_std=True)
    assert_close(mean, basis(grid) @ np.linalg.solve(precision, design.T @ Y / 0.25), 1e-6)
    assert_close(sd**2, np.diag(basis(grid) @ np.linalg.solve(precision, basis(grid).T)), 1e-6)


@pytest.mark.parametrize("knots", [None, 3, 150])
def test_a_smooth_of_a_skewed_column_has_a_normalised_sparse_prior(knots):
    x = np.exp(3 * RNG.normal(size=300))
    binding = bind(Model(Gaussian(0 * Smooth("x", knots, sigma=2.0), 1.0)), {"x": x}, np.zeros(300))
    assert np.diff(binding.layouts["x"].basis(x).indptr).max() <= 4
    fit = fitted(0 * Smooth("x", knots, sigma=2.0), {"x": x}, np.zeros(300), 1.0)
    assert fit.log_evidence_ == pytest.approx(300 * stats.norm.logpdf(0), abs=1e-3)


@pytest.mark.parametrize("time", [AR1("t"), RW1("t"), RW2("t", cyclic=True)])
def test_space_by_time_is_sparse(time):
    entries = []
    for side, years in ((4, 8), (8, 32)):
        rows = pd.DataFrame({"node": np.repeat(range(side**2), years), "t": np.tile(range(years), side**2)})
        binding = bind(Model(Gaussian(Separable(ICAR("node", lattice(side)), time))), rows, np.zeros(len(rows)))
        entries.append(len(compile_problem(binding, "scipy").objective.analysis.row) / len(rows))
    assert entries[1] < 3 * entries[0]  # Dense along either factor, it would be 4 times.


def test_the_default_mesh_gives_the_matern_covariance():
    points = RNG.uniform(size=(400, 2)) * [300, 200] + [5e5, 8e6]
    middle = points.mean(axis=0)
    rows = pd.DataFrame(np.vstack([middle, points]), columns=PAIR)
    # One exact observation at the middle, whose effect elsewhere is the correlation with it.
    field = Matern(PAIR, Mesh.around(rows[::-1][["y", "x"]]), sigma=2.0, range=80.0)
    mean, sd = fitted(field, rows[:1], [1.0], 1e-3).predict(rows[1:], return_std=True, n_draws=4000)
    distance = 8**0.5 / 80 * np.linalg.norm(points - middle, axis=1)
    assert abs(mean - distance * special.k1(distance)).max() < 0.04
    np.testing.assert_allclose(sd[distance > 3], 2.0, rtol=0.08)


@pytest.mark.parametrize("reach, doubt", [(0.01, "too coarse.*max_edge=0.0033"), (5.0, "past the default mesh.*=10")])
def test_a_mesh_that_does_not_suit_the_range_is_reported(reach, doubt):
    with pytest.warns(ConvergenceWarning, match=doubt):
        fit = fitted(Matern(PAIR, range=reach, sigma=1.0))
    with pytest.warns(UserWarning, match="Row 1 lies well outside the data"):
        fit.predict({"x": [0.5, 1.4], "y": [0.5, 0.5]}, n_draws=10)


def test_a_slope_far_from_its_zero_is_reported():
    with pytest.warns(ConvergenceWarning, match="zero of t is far outside.*Centre it"):
        fitted(Correlated("site", ["x", "t"]), X.assign(t=X["t"] + 2000))


def test_three_terms_equal_glmmtmbs():
    """glmmTMB 1.1.5 gave these for `reaction ~ days + days2 + (days + days2 | subject)`, with REML."""
    data, flat = table("sleepstudy").eval("days2 = days ** 2"), elgm.Flat()
    eta = elgm.Formula("days + days2", flat) + Correlated("subject", ["days", "days2"], sigma=flat, correlation=flat)
    fit = fitted(eta, data, data["reaction"], flat)
    assert fit.log_laplace_ == pytest.approx(-864.63556, abs=1e-4)
    expected = [28.3755, 14.6055, 1.4601, -0.411, 0.455, -0.910, 22.7631]
    np.testing.assert_allclose(fit.hyperparameters_, expected, atol=2e-3)


def test_a_field_is_drawn_far_out_in_its_priors_tail():
    field = Matern(PAIR, Mesh.around(X[PAIR], max_edge=0.3), range=1e5, sigma=1.0)
    draws = Model(Gaussian(field, 1.0)).sample_prior(X, 1000, random_state=0)
    # The field is then level, with the variance that a bounded region of this area gives it.
    area = np.prod(np.ptp(field.mesh.vertices, axis=0))
    np.testing.assert_allclose(draws.var(), np.pi / 2 * 1e10 / area, rtol=0.15)


def test_the_range_prior_has_its_tail_probability():
    prior = elgm.PCRange(0.3, 0.1)
    below, above = (
        integrate.quad(lambda r: np.exp(prior.log_density(r)), *ends)[0] for ends in ((0, 0.3), (0.3, np.inf))
    )
    assert (below, above) == pytest.approx((0.1, 0.9))


def test_under_lkj_every_correlation_has_one_distribution():
    model = Model(Gaussian(Correlated("arm", ["x", "y", "t"], sigma=1.0, correlation=elgm.LKJ(1.5)), 1.0))
    draws = model.sample_prior(X, 400, random_state=0).filter(like="correlation")
    assert draws.shape[1] == 6
    assert min(stats.kstest(values, stats.beta(2.5, 2.5, -1, 2).cdf).pvalue for _, values in draws.items()) > 0.005


@pytest.fixture(scope="module")
def three_terms():
    rng = np.random.default_rng(1)
    rows = pd.DataFrame({"site": np.arange(1200) // 8, "x": rng.normal(size=1200), "t": rng.normal(size=1200)})
    effects = rng.multivariate_normal(np.zeros(3), CORRELATIONS, 150)
    y = (effects[rows["site"]] * np.column_stack([np.ones(1200), rows[["x", "t"]]])).sum(axis=1)
    return fitted(Correlated("site", ["x", "t"]), rows, y + rng.normal(0, 0.05, 1200), 0.05), np.corrcoef(effects.T)


def test_three_terms_report_correlations_and_not_partial_ones(three_terms):
    (fit, observed), name = three_terms, "site.correlation[x,t]"
    row, marginal = fit.summary().loc[name], elgm.marginals.hyperparameter_marginals(fit, name)[name]
    for value in (fit.hyperparameters_[name], row["mode"], row["mean"], marginal.mean):
        assert value == pytest.approx(observed[1, 2], abs=0.025)
    assert row["sd"] == pytest.approx((1 - observed[1, 2] ** 2) / 150**0.5, rel=0.1)
    assert "site.logit_partial_correlation[x,t]" in fit.summary(scale="unconstrained").index


def test_correlations_are_read_back_as_they_were_reported(three_terms):
    fit, y = three_terms[0], three_terms[0].posterior_.binding.responses["gaussian"]
    natural, plain = (
        fit.model.log_density(fit.X_fit_, y, fit.sample(3, scale=s)) for s in ("natural", "unconstrained")
    )
    np.testing.assert_allclose(natural, plain)
    held = fit.model.sample_prior(fit.X_fit_[:8], 1, hyperparameters=fit.hyperparameters_).iloc[0, -6:]
    np.testing.assert_allclose(held, fit.hyperparameters_)
    with pytest.raises(ValueError, match=r"give 'site.correlation\[intercept,x\]' too"):
        fit.model.sample_prior(fit.X_fit_[:8], 1, hyperparameters={"site.correlation[x,t]": 0.2})


@pytest.mark.parametrize(
    "a, b, own, expected",
    [
        (None, 1.0, None, "default"),
        (1.0, None, None, 1.0),
        (None, 0.5, None, 0.5),
        (elgm.Flat(), elgm.Flat(), None, "Flat"),
    ],
)
def test_separable_has_one_sigma(a, b, own, expected):
    effect = Separable(AR1("t", sigma=a), AR1("x", step=1e-9, sigma=b), sigma=own, name="f")
    hypers = bind(Model(Gaussian(effect, 1.0)), X.assign(x=X["t"]), observed=False).hypers
    assert list(hypers)[:3] == ["f.sigma", "f.correlation[t]", "f.correlation[x]"]
    assert repr(hypers["f.sigma"].prior).startswith("HalfNormal" if expected == "default" else str(expected))


def test_a_cycle_that_was_only_inferred_is_not_wrapped_in_silence():
    fit = fitted(RW1("t", cyclic=True, sigma=1.0))
    with pytest.warns(UserWarning, match="column 't', 4 is taken round a cycle of 4"):
        assert fit.predict({"t": [4]}) == fit.predict({"t": [0]})


def test_a_precisions_own_labels_say_which_row_is_which():
    labelled = pd.DataFrame(PEDIGREE, list("ABCDEF"), list("ABCDEF")).iloc[::-1, [2, 0, 1, 5, 4, 3]]
    expected = fitted(CASES["pedigree"][0]).log_evidence_
    for levels in (None, list("CBAFED")):
        assert fitted(GMRF("site", labelled, levels, sigma=SIGMA)).log_evidence_ == pytest.approx(expected)


@pytest.mark.parametrize(
    "effect, advice",
    [
        (lambda: Matern(PAIR, Mesh(MESH.vertices / 2, MESH.triangles)), r"\('x', 'y'\), row 0: .* outside the mesh"),
        (lambda: Matern("x"), "two columns"),
        (lambda: Matern(["x", "site"]), "column 'site', row 0.*not a number"),
        (lambda: Matern(PAIR, MESH.vertices), "must be a Mesh"),
        (lambda: Mesh(MESH.vertices, MESH.triangles + 1), "column 0 of `triangles`, row 2.*count from 0"),
        (lambda: Mesh(MESH.vertices, [*MESH.triangles, [0, 0, 1]]), "row 4: .*no area"),
        (lambda: Mesh(MESH.vertices, [*MESH.triangles, [4, 1, 0]]), "row 4: .*overlaps"),
        (lambda: Mesh(MESH.vertices[::-1], MESH.triangles), "overlaps another"),
        (lambda: Mesh([*MESH.vertices, [2, 2]], MESH.triangles), "`vertices`, row 5: .*no triangle"),
        (lambda: Mesh.around([[0, 0], [1, np.nan]]), "column 1 of `points`, row 1"),
        (lambda: Mesh.around([[1, 1], [1, 1]]), "one place"),
        (lambda: Mesh.around(X[PAIR], max_edge=1e-5), "too many vertices"),
        (lambda: GaussianProcess(PAIR, "gaussian"), "one of .*'rbf'"),
        (lambda: Smooth("x", 2), "count from 3"),
        (lambda: Smooth("x", [0, 0.5, 0.5, 1]), "crowded"),
        (lambda: Smooth(elgm.Column("x") > 0.5), "3 distinct values"),
        (lambda: RW1("t", cyclic=12), "`period=`"),
        (lambda: RW1("t", period=12), "cyclic=True"),
        (lambda: RW1("t", cyclic=True, period=4.5), "whole number of steps"),
        (lambda: GMRF("site", PEDIGREE[:5, :5], list("ABCDE")), "column 'site', row 5: the value 'F' is not among"),
        (lambda: GMRF("site", np.triu(PEDIGREE), list("ABCDEF")), "not symmetric at row 'A', column 'B'"),
        (lambda: GMRF("site", differences(6, 1) * 0.3, list("ABCDEF")), "positive definite.*ICAR"),
        (lambda: GMRF("site", PEDIGREE, list("ABCDEA")), "'A' twice"),
        (lambda: GMRF("site", PEDIGREE, list("ABC")), "a row for each level"),
        (lambda: Correlated("site", "x", sigma=[1, 2, 3]), r"one for each of \['intercept', 'x'\]"),
        (lambda: Correlated("site", PAIR, correlation=-0.6), "positive definite"),
        (lambda: Separable(IID("site", sigma=elgm.PCSigma()), AR1("t", sigma=elgm.Flat())), "one sigma"),
        (lambda: Separable(IID("site", slope="x"), AR1("t")), "to Separable, not to its factor"),
        (lambda: Separable(Matern(PAIR), GaussianProcess("t")), "one factor to be"),
        (lambda: Separable(IID("site"), "t"), "two effects"),
    ],
)
def test_refusals(effect, advice):
    with pytest.raises(ValueError, match=advice):
        fitted(effect())
