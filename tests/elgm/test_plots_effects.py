"""The figure of each kind of effect shows what `predict` or `summary` gives, at the right labels."""

import matplotlib
import numpy as np
import pandas as pd
import pytest
import shapely
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import elgm
from elgm import AR1, IID, Column, EmpiricalBayes, Formula, Gaussian, Model, Separable, Smooth, diagnostics, plots

matplotlib.use("Agg")
RNG = np.random.default_rng(0)
X = pd.DataFrame({"area": list("dcba") * 12, "year": 2010 + np.arange(48) // 16, "sex": RNG.choice(["f", "m"], 48)})
X = X.assign(x=RNG.uniform(1, 5, 48), z=RNG.uniform(0, 3, 48))
Y = np.sin(X["x"]) + X.index % 4 * 0.3 * (X["year"] - 2009) + RNG.normal(0, 0.2, 48)
SQUARES = pd.Series({name: shapely.box(k, 0, k + 1, 1) for k, name in enumerate("badc")})


@pytest.fixture(autouse=True)
def close_figures():
    yield
    from matplotlib import pyplot

    pyplot.close("all")


def fit(effect, sigma=0.3):
    return EmpiricalBayes(Model(Gaussian(effect, sigma)), random_state=0).fit(X, Y)


def new_axes(count=1):
    return Figure().subplots(1, count)


@pytest.mark.parametrize(
    "effect, table",
    [
        (AR1("year", sigma=1.0, correlation=0.5, name="e"), lambda x: {"year": x}),
        (Smooth(elgm.log("x"), 6, sigma=1.0, slope="z", name="e"), lambda x: {"x": np.exp(x), "z": x**0}),
        (elgm.GaussianProcess("x", sigma=1.0, length_scale=2.0, name="e"), lambda x: {"x": x}),
    ],
)
def test_a_curve_and_its_band(effect, table):
    result = fit(effect)
    ax = plots.effect(result, "e", new_axes(), interval=0.8)
    x, drawn = ax.lines[0].get_data()
    mean, sd, lower, upper = result.predict(table(x), True, interval=0.8, expression="e")
    band = pd.DataFrame(ax.collections[0].get_paths()[0].vertices).groupby(0)[1].agg(["min", "max"])
    assert (abs(np.array([drawn, band["min"], band["max"]]) - [mean, lower, upper]) < 0.25 * sd).all()


def test_a_formula_as_coefficients_and_as_a_curve():
    result = fit(Formula("x + I(x**2) + sex"))
    ax = plots.effect(result, "formula", new_axes())
    assert [label.get_text() for label in ax.get_yticklabels()] == list(result.summary().index)
    assert_allclose(ax.lines[0].get_xdata(), result.summary()["mean"], atol=0.02)
    x, drawn = plots.effect(result, "formula", new_axes(), over="x").lines[0].get_data()
    assert_allclose(drawn, result.predict({"x": x, "sex": [X["sex"].mode()[0]] * len(x)}), atol=0.02)


def test_correlated_terms_share_an_order_and_have_natural_marginals():
    result = fit(elgm.Correlated("area", ["x", Column("z") - 1], sigma=1.0))
    summary, axes = result.summary(), plots.effect(result, "area", new_axes(3))
    for ax in axes:
        names = [f"area[{label.get_text()},{ax.get_title()}]" for label in ax.get_yticklabels()]
        assert_allclose(ax.lines[0].get_xdata(), summary.loc[names, "mean"], atol=0.02)
    assert (np.diff(axes[0].lines[0].get_xdata()) <= 0).all()
    for name, marginal in elgm.marginals.hyperparameter_marginals(result).items():
        assert_allclose([marginal.mean, marginal.sd], summary.loc[name, ["mean", "sd"]], atol=0.01)
    exported = diagnostics.to_arviz(result, n_draws=2).posterior["area"].sel(area_level="c", area_term="x")
    assert_allclose(exported[0], result.sample(2)["area[c,x]"])


def test_areas_are_mapped_by_label():
    result = fit(Separable(IID("area"), AR1("year", correlation=0.5), sigma=1.0, name="e"))
    axes = plots.effect(result, "e", polygons=SQUARES, at={"year": [2012, 2010]})
    lower, mean, upper = (ax.collections[0] for ax in axes[:3])
    areas = [SQUARES.index[int(path.vertices[:, 0].min())] for path in mean.get_paths()]
    expected = result.summary().loc[[f"e[{area},2012]" for area in areas], ["lower", "mean", "upper"]]
    assert_allclose([one.get_array() for one in (lower, mean, upper)], expected.T, atol=0.05)
    assert len(axes) == 6 and axes[3].get_title() == "year = 2010"
    assert len(plots.effect(result, "e", new_axes()).get_legend().get_texts()) == 4


@pytest.mark.parametrize(
    "field",
    [elgm.Matern(["x", "z"], sigma=1.0, range=3.0), elgm.GaussianProcess(["x", "z"], sigma=1.0, length_scale=2.0)],
)
def test_a_field_is_mapped(field):
    result = fit(field)
    [painted] = plots.effect(result, "field", new_axes()).collections
    grid = painted._triangulation
    near = np.flatnonzero((abs(grid.x - 3) < 1.5) & (abs(grid.y - 1.5) < 1))[::15]
    expected = result.predict({"x": grid.x[near], "z": grid.y[near]})
    assert len(near) > 2 and abs(painted.get_array()[near] - expected).max() < 0.06


def test_bad_arguments_are_named():
    result = fit(IID("area", sigma=1.0))
    for options, message in [
        ({"name": "Area"}, r"no effect 'Area'. It has \['area'\]"),
        ({"interval": 95}, "interval must be"),
        ({"kind": "map"}, "give `polygons=`"),
        ({"polygons": SQUARES[1:]}, "no label 'b'"),
        ({"polygons": list(SQUARES)}, "Series or a dict"),
        ({"at": {"year": 2010}}, r"keys among \['area'\]"),
        ({"at": {"area": "e"}}, "values of 'area' among"),
        ({"polygons": SQUARES, "ax": new_axes(2)}, "1 by 3 axes"),
    ]:
        with pytest.raises(ValueError, match=message):
            plots.effect(result, **{"name": "area"} | options)
