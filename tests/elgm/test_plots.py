"""Each figure shows the numbers that it should, and can be rendered."""

import io
import re
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

import elgm
from elgm import IID, Gaussian, Intercept, Model, diagnostics, plots
from elgm.marginals import latent_marginals

# Matplotlib would fail to parse this as mathematics, and would leave it out of a legend.
AWKWARD = r"_cost $\x$"


@pytest.fixture(scope="module")
def fit():
    rng = np.random.default_rng(0)
    X, y = pd.DataFrame({"site": np.repeat(range(8), 4)}), np.repeat(rng.normal(size=8), 4) + rng.normal(size=32)
    model = Model(Gaussian(Intercept() + IID("site", name=AWKWARD), name="height"))
    return elgm.PCAAGHQ(model, n_components=1, random_state=0).fit(X, y)


@pytest.fixture
def ax():
    figure = Figure(dpi=30)
    yield figure.subplots()
    figure.savefig(io.BytesIO(), format="raw")


def test_scree(fit, ax):
    assert plots.scree(fit, ax) is ax
    np.testing.assert_allclose([bar.get_height() for bar in ax.patches], diagnostics.explained_variance(fit)["share"])


def test_loadings(fit, ax):
    np.testing.assert_allclose(plots.loadings(fit, ax=ax).images[0].get_array(), diagnostics.loadings(fit)[[1]])


def test_covariance_beside_its_reduced_rank(fit, ax):
    pair = [ax, ax.figure.add_subplot()]
    full, reduced = (side.images[0].get_array().data for side in plots.covariance(fit, ax=pair))
    values, vectors = np.linalg.eigh(full)
    np.testing.assert_allclose(reduced, values[-1] * np.outer(vectors[:, -1], vectors[:, -1]))


@pytest.mark.parametrize("with_draws", [False, True])
def test_nodes(fit, ax, with_draws):
    name = f"{AWKWARD}.log_sigma"
    reference = pd.DataFrame({name: np.linspace(-2, 2, 50)}) if with_draws else None
    plots.nodes(fit, name, reference, ax)
    np.testing.assert_allclose(ax.lines[0].get_xdata(), np.unique(fit.sample(500, scale="unconstrained")[name]))


def test_marginals_and_their_ecdf_differences(fit, ax):
    marginal = latent_marginals(fit, "intercept")["intercept"]
    draws = marginal.sample(400, random_state=0) + 0.2
    plots.marginals({"draws": draws, AWKWARD: marginal, "more": draws + 1}, ax)
    assert np.trapezoid(*ax.lines[0].get_data()[::-1]) == pytest.approx(0.995, abs=0.005)
    assert (ax.get_xlabel(), len(ax.get_legend().get_texts())) == ("intercept", 3)
    gap = plots.ecdf_difference({"draws": draws}, marginal, ax.figure.add_subplot()).lines[0].get_ydata()
    assert -gap.min() == pytest.approx(stats.kstest(draws, marginal.cdf).statistic, abs=0.005)


def test_contraction(fit, ax):
    table = diagnostics.contraction(fit, n_draws=50)
    points = np.vstack([kind.get_offsets() for kind in plots.contraction(table, ax).collections])
    np.testing.assert_allclose(points[:, 0], table["contraction"])
    assert list(points[:, 1]) == [0, *[1] * 8, 2, 3]


def test_pit(fit, ax):
    gap = plots.pit(fit, ax=ax).lines[0].get_ydata()
    assert abs(gap).max() == pytest.approx(stats.kstest(diagnostics.pit(fit)["pit"], "uniform").statistic, abs=0.003)


def test_against_matches_series_by_label(ax):
    reference = pd.Series({"a": 1.0, "b": 2.0}, name=AWKWARD)
    plots.against(pd.Series({"b": 6.0, "a": 4.0}), reference, ax)
    assert ax.collections[0].get_offsets().tolist() == [[1, 4], [2, 6]]
    assert ax.texts[0].get_text() == "RMSE 3.5\nMAE 3.5"


def test_without_axes_a_figure_is_made(fit):
    matplotlib.use("agg")
    from matplotlib import pyplot

    figures = {plots.scree(fit).figure, plots.covariance(fit)[0].figure}
    assert figures == {pyplot.figure(number) for number in pyplot.get_fignums()[-2:]}
    pyplot.close("all")


def test_the_guide_runs():
    matplotlib.use("agg")
    from matplotlib import pyplot

    page, names = (Path(__file__).parents[2] / "docs/diagnostics.md").read_text("utf-8"), {}
    for block in re.findall(r"```python\n(.*?)```", page, re.DOTALL):
        exec(block, names)
    pyplot.close("all")
    assert names["sigma"].quantile(0.025) < 0.8 < names["sigma"].quantile(0.975)
    assert names["errors"].loc["all", "sd_rmse"] < 0.05


def test_bad_arguments_are_named(fit, ax):
    fixed = elgm.EmpiricalBayes(Model(Gaussian(Intercept(), sigma=1.0))).fit(np.zeros((2, 1)), [1, 2])
    for call, message in [
        (lambda: plots.scree(fixed, ax), "no free hyperparameters"),
        (lambda: plots.scree(fit, [ax]), "one matplotlib Axes"),
        (lambda: plots.covariance(fit, ax=ax), "a pair of axes"),
        (lambda: plots.nodes(fit, "height.sigma", ax=ax), "'height.log_sigma'"),
        (lambda: plots.pit(fit, "weight", ax), r"sources are \['height'\]"),
        (lambda: plots.contraction(fit.summary(), ax), "table that `contraction` returns"),
        (lambda: plots.marginals({"a": [1, np.nan]}, ax), "'a' must be one column of finite numbers"),
        (lambda: plots.against([1, 2], [1, 2, 3], ax), "as many"),
        (lambda: plots.against(pd.Series({"a": 1}), pd.Series({"b": 1}), ax), "same labels"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
