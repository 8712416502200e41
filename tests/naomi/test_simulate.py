"""Made-up countries are plausible, can be read, and follow the model."""

import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st

import naomi
from naomi.prepare.check import check_case
from naomi.simulate.country import simulate_country, write_country
from naomi.simulate.geography import simulate_areas
from naomi.simulate.truth import plausible_parameters


@pytest.fixture(scope="module")
def country():
    return simulate_country(150, seed=0)


@pytest.fixture(scope="module")
def tables(country):
    return naomi.Prepare(**country.options).fit_transform(country.read_inputs())


@pytest.fixture(scope="module")
def truth(country, tables):
    return lambda name: naomi.SimplifiedModel().evaluate(tables, country.parameters.to_frame().T, name)[0]


@settings(derandomize=True, deadline=None, max_examples=25)
@given(st.integers(1, 60), st.integers(0, 2**32 - 1))
def test_districts_tile_their_provinces_and_only_the_island_stands_apart(n_districts, seed):
    areas = simulate_areas(n_districts, np.random.default_rng(seed)).set_index("area_id")
    districts = areas[areas["area_level"] == 2]
    shapes = districts["geometry"].to_numpy()
    assert len(districts) == n_districts
    assert areas["area_name"].is_unique
    assert shapely.is_valid(shapes).all()
    assert shapely.coverage_is_valid(shapes)
    for parent, children in areas.groupby("parent_area_id"):
        assert shapely.area(children["geometry"].to_numpy()).sum() == pytest.approx(areas["geometry"][parent].area)
    n_neighbours = shapely.touches(shapes[:, None], shapes).sum(axis=1)
    assert shapely.get_num_geometries(areas["geometry"]["SIM"]) == 1 + (n_districts >= 4)
    assert n_neighbours[districts["kind"] == "island"].tolist() == [0] * (n_districts >= 4)
    assert set(n_neighbours[districts["kind"] == "city"]) == ({1} if n_districts >= 3 else set())


@pytest.mark.parametrize("n_districts", [1, 2, 30])
def test_the_files_pass_the_check_without_a_warning(tmp_path, n_districts):
    write_country(simulate_country(n_districts, seed=n_districts), tmp_path)
    report = check_case(tmp_path / "case.toml")
    assert (report.problems, report.warnings) == ([], [])
    assert f"Districts: {n_districts}." in str(report)


def test_a_small_country_agrees_with_its_spectrum_table():
    country = simulate_country(5, seed=0)
    true = country.indicators.query("area_id == 'SIM' and indicator == 'plhiv' and sex == 'both'")
    spectrum = country.files["spectrum"].query("year == 2021")["hivpop"].sum()
    assert true["value"].max() == pytest.approx(spectrum, rel=0.2)


def test_the_seed_decides_every_byte(tmp_path):
    def written(name, seed):
        (tmp_path / name).mkdir()
        write_country(simulate_country(3, seed), tmp_path / name)
        return {path.name: path.read_bytes() for path in (tmp_path / name).iterdir()}

    assert written("first", 5) == written("again", 5) != written("other", 6)


def test_the_epidemic_is_plausible_and_the_samples_uneven(country, tables):
    adults = country.indicators.query("sex == 'both' and age_group == 'Y015_049'")
    values = adults.pivot(index="area_id", columns="indicator", values="value")
    assert values["prevalence"].between(0.005, 0.4).all()
    assert values["art_coverage"].between(0.4, 0.95).all()
    assert 0.001 < values["incidence"]["SIM"] < 0.01
    samples = tables["survey_prevalence"].groupby("area_id")["size"].sum()
    assert len(samples) < len(tables["districts"])
    assert samples.max() > 10 * samples.min()
    assert tables["effects"]["included"].all()


def assert_standard(residuals, variances):
    """Allow four standard errors in the total, and in the mean square of the rows that are nearly normal."""
    assert abs(residuals.sum()) < 4 * np.sqrt(variances.sum())
    scores = (residuals**2 / variances)[variances > 1]
    assert abs(scores.mean() - 1) < 4 * np.sqrt(3 / len(scores))


@pytest.mark.parametrize(
    ("table", "expression", "count", "size"),
    [
        ("survey_prevalence", "survey_prevalence", "count", "size"),
        ("survey_art_coverage", "survey_art_coverage", "count", "size"),
        ("anc", "anc_positive", "positive", "tested"),
        ("anc", "anc_on_art", "on_art", "positive"),
    ],
)
def test_counts_are_binomial(tables, truth, table, expression, count, size):
    rows, probability = tables[table], truth(expression)
    np.testing.assert_allclose(rows[count], rows[count].round(), atol=1e-9)
    assert_standard(rows[count] - rows[size] * probability, rows[size] * probability * (1 - probability))


def test_recent_infections_are_as_many_as_expected(tables, truth):
    rows = tables["survey_recency"]
    expected = rows["size"] @ truth("survey_recency")
    assert abs(rows["count"].sum() - expected) < 4 * np.sqrt(expected) < expected / 2


def test_art_counts_scatter_around_the_true_indicator(country, tables):
    true = country.indicators.query("indicator == 'art_current'")
    rows = tables["art"].merge(true, on=["area_id", "sex", "age_group"], validate="1:1")
    assert len(rows) == 300
    # Few people of any stratum are on ART at one place, so the variance is a little under the mean.
    assert_standard(rows["art_current"] - rows["value"], rows["value"])


def test_the_caller_can_choose_the_truth():
    def without_variation(tables, rng):
        parameters = plausible_parameters(tables, rng)
        parameters[parameters.index.str.match("u_rho|beta_rho")] = 0.0
        parameters["beta_rho[0]"] = np.log(0.3 / 0.7)
        return parameters

    country = simulate_country(6, 0, without_variation)
    true = country.indicators.query("indicator == 'prevalence' and age_group == 'Y015_049'")
    np.testing.assert_allclose(true["value"], 0.3)
    survey = country.files["survey"].query("indicator == 'prevalence' and age_group >= 'Y015'")
    assert np.average(survey["estimate"], weights=survey["n_eff_kish"]) == pytest.approx(0.3, abs=0.03)


def test_true_parameters_are_on_the_scale_of_the_outputs(country):
    expected = pd.Series({"log_sigma_rho_x": np.log(0.45), "logit_phi_rho_x": np.log(4), "logit_phi_rho_a": np.log(19)})
    np.testing.assert_allclose(country.parameters[expected.index], expected)
