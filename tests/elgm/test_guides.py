"""The code in the guides and in the docstrings runs, and finds what was simulated."""

import doctest
import re
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import elgm

DOCS = Path(__file__).parents[2] / "docs"
pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")


def run(page):
    names = {"__name__": "guide"}
    for block in re.findall(r"```python\n(.*?)```", (DOCS / page).read_text("utf-8"), re.DOTALL):
        exec(compile(block, page, "exec"), names)
    return names


def assert_covers(fit, truth):
    summary = fit.summary().loc[list(truth)]
    assert (abs(summary["mean"] - pd.Series(truth)) < 3 * summary["sd"]).all()
    assert (summary["sd"] < 0.15).all()


def test_the_modelling_guide():
    names = run("modelling.md")
    assert_covers(names["fit"], {"urban": 0.4})
    np.testing.assert_allclose(names["by_cell"], names["truth"], rtol=0.35)
    assert isinstance(names["search"].best_params_["fit__model__clinic__sigma"], elgm.PCSigma)


def test_the_guide_to_effects():
    names = run("effects.md")
    assert_covers(names["fixed"], {"arm[T.old]": 0.5, "I(east ** 2)": 0.02})
    assert names["varying"].hyperparameters_["zone.correlation"] < -0.9
    for name in ("curves", "mapped", "moving"):
        assert names[name].hyperparameters_["gaussian.sigma"] == pytest.approx(0.3, abs=0.04)


def test_the_guide_to_likelihoods():
    names = run("likelihoods.md")
    for name in ("inflated", "graded", "survival", "normal"):
        assert_covers(names[name], {"x": 0.5})


def test_the_guide_to_prediction():
    from matplotlib import pyplot

    names = run("prediction.md")
    pyplot.close("all")
    assert names["sd"][0] < names["sd"][1:].min() and names["r2"].min() > 0.3
    np.testing.assert_allclose(names["positives"], 1000 * names["probability"])


def test_the_readmes_model():
    names = run("../README.md")
    np.testing.assert_allclose(names["mean"][:4], [0.05, 0.1, 0.15, 0.2], atol=0.03)
    assert (names["sd"] > 0).all()


@pytest.fixture(scope="module")
def extending():
    return run("extending.md")


def test_the_extending_guide(extending):
    assert_covers(extending["dose_fit"], {"top": 3, "log_half": np.log(2)})
    assert_covers(extending["maxima_fit"], {"intercept": 1, "dose": 0.5})
    for name in ("quarterly_fit", "seasonal_fit"):
        assert_covers(extending[name], {"quarter[1]": 1, "quarter[7]": -1, "gaussian.sigma": 0.2})


def test_the_guides_prior_and_effect_are_normalised(extending):
    table = pd.DataFrame({"quarter": range(5)})
    effect = extending["Seasonal"]("quarter", sigma=extending["HalfStudent"](3, 0.5))
    model = elgm.Model(elgm.Gaussian(0 * effect, sigma=1.0))
    draw = model.sample_prior(table, 1, random_state=0)
    *values, sigma = draw.iloc[0]
    root = np.vstack([np.eye(3, 5), np.array([[1, 1, 1, 1, 0], [0, 1, 1, 1, 1]]) / sigma])
    expected = stats.multivariate_normal(cov=np.linalg.inv(root.T @ root)).logpdf(values)
    expected += np.log(2 * sigma * stats.t.pdf(sigma, 3, scale=0.5)) + 5 * stats.norm.logpdf(0)
    assert model.log_density(table, np.zeros(5), draw)[0] == pytest.approx(expected)


def test_a_users_blocks_work_with_nuts(extending):
    effect = extending["Seasonal"]("quarter", sigma=extending["HalfStudent"](3, 0.5))
    sampler = elgm.NUTS(elgm.Model(extending["Gumbel"](effect)), 400, target_ess=50, target_rhat=1.1, random_state=0)
    assert_covers(sampler.fit(extending["X"], extending["y"]), {"quarter[1]": 1, "quarter[7]": -1})


@pytest.mark.parametrize(
    "path",
    [p for p in sorted(Path(elgm.__file__).parent.rglob("*.py")) if ">>>" in p.read_text("utf-8")],
    ids=lambda p: p.stem,
)
def test_docstring_examples(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    parts = path.relative_to(Path(elgm.__file__).parents[1]).with_suffix("").parts
    failed, attempted = doctest.testmod(import_module(".".join(parts).removesuffix(".__init__")))
    assert attempted and not failed


def test_every_public_name_loads():
    assert set(elgm.__all__) <= set(dir(elgm))
    assert all(getattr(elgm, name).__doc__ for name in elgm.__all__)
