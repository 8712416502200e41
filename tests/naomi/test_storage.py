"""Saved fits of Naomi."""

import pandas as pd
import pytest
from sklearn.pipeline import make_pipeline

import elgm
import naomi
from naomi.simulate.country import simulate_country


@pytest.fixture(scope="module")
def fit():
    country = simulate_country(4, 0)
    estimator = elgm.EmpiricalBayes(naomi.SimplifiedModel(), random_state=0)
    return make_pipeline(naomi.Prepare(**country.options), estimator).fit(country.read_inputs())


def test_a_pipeline_gives_the_same_indicators_whatever_the_model_becomes(fit, tmp_path, monkeypatch):
    expected = naomi.indicators(fit, 20)
    naomi.save_fit(fit, tmp_path / "fit.elgm")
    monkeypatch.setattr("naomi.model.process.TRANSMISSION_CUT_BY_ART", 0.5)
    loaded = naomi.load_fit(tmp_path / "fit.elgm")
    assert repr(loaded) == repr(fit)
    pd.testing.assert_frame_equal(naomi.indicators(loaded, 20), expected, check_exact=True)
    for name, table in fit[-1].X_fit_.items():
        pd.testing.assert_frame_equal(loaded[-1].X_fit_[name], table, check_exact=True)


def test_an_estimator_comes_back_as_one(fit, tmp_path):
    naomi.save_fit(fit[-1], tmp_path / "fit.elgm")
    loaded = naomi.load_fit(tmp_path / "fit.elgm")
    assert isinstance(loaded.model, naomi.SimplifiedModel)
    pd.testing.assert_frame_equal(loaded.sample(5), fit[-1].sample(5), check_exact=True)


def test_other_pipelines_and_files_are_refused(fit, tmp_path):
    with pytest.raises(ValueError, match="Prepare and one estimator"):
        naomi.save_fit(make_pipeline("passthrough", fit[-1]), tmp_path / "fit.elgm")
    elgm.save(fit[-1], tmp_path / "fit.elgm")
    with pytest.raises(ValueError, match="elgm.load"):
        naomi.load_fit(tmp_path / "fit.elgm")
