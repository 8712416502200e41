"""Indicators against the references, and against a plain computation from the same draws."""

import json
import runpy
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from sklearn.pipeline import make_pipeline

import elgm
import naomi
from naomi.outputs import districts
from naomi.outputs.record import as_json
from naomi.outputs.summaries import SUMMARIES, summarise_rows
from naomi.outputs.summarise import summarise
from naomi.simulate.country import simulate_country
from tests.references import write_tables
from tests.shared import CASES, shared_path

KEY = ["indicator", "area_id", "sex", "age_group"]
N_DRAWS = 30


def fit_pipeline(inputs, options):
    estimator = elgm.EmpiricalBayes(naomi.SimplifiedModel(), random_state=0)
    return make_pipeline(naomi.Prepare(**options), estimator).fit(inputs)


@cache
def shared_results(name):
    case = naomi.read_case(shared_path("cases", f"{name}.toml"))
    return summarise(fit_pipeline(naomi.read_inputs(**case.files), case.options), 200)


@pytest.fixture(scope="module")
def country():
    return simulate_country(7, seed=1)


@pytest.fixture(scope="module")
def fit(country):
    return fit_pipeline(country.read_inputs(), country.options)


@pytest.fixture(scope="module")
def results(fit):
    return summarise(fit, N_DRAWS)


@pytest.fixture(scope="module")
def rate(fit, results):
    """The model's expressions at each draw and, in the last row, at the mode."""
    mode = results.parameters.set_index("name")[["mode"]].T
    return cache(lambda name: fit[-1].evaluate(pd.concat([results.draws, mode]), name))


def plain_summaries(values):
    *draws, mode = values
    lower, median, upper = np.quantile(draws, [0.025, 0.5, 0.975])
    return [np.mean(draws), np.std(draws, ddof=1), median, mode, lower, upper]


def plain_indicators(tables, rate, area, sex, age_group):
    strata, links = tables["strata"], tables["area_districts"]
    inside = set(links["district_id"][links["area_id"] == area])
    first, last = int(age_group[1:4]), int(age_group[5:])
    chosen = (strata["age_start"].between(first, last) & ((strata["sex"] == sex) | (sex == "both"))).to_numpy()
    resident = chosen & strata["area_id"].isin(inside).to_numpy()
    homes = strata["area_id"].to_numpy()
    attending = np.zeros_like(rate("prevalence"))
    for flow in tables["attendance"].itertuples():
        if flow.attend_area_id in inside:
            attending[:, chosen & (homes == flow.reside_area_id)] += rate("attendance")[:, [flow.flow]]

    def total(values):
        return values[:, resident].sum(axis=1)

    people = np.ones_like(attending) * strata["population"].to_numpy()
    plhiv = people * rate("prevalence")
    on_art = plhiv * rate("art_coverage")
    infections = rate("incidence") * (people - plhiv)
    values = {
        "population": total(people),
        "plhiv": total(plhiv),
        "art_current_residents": total(on_art),
        "infections": total(infections),
        "prevalence": total(plhiv) / total(people),
        "art_coverage": total(on_art) / total(plhiv),
        "incidence": total(infections) / total(people - plhiv),
        "art_current": (on_art * attending).sum(axis=1),
        "plhiv_attend": (plhiv * attending).sum(axis=1),
        "untreated_plhiv_num": total(plhiv - on_art),
        "untreated_plhiv_attend": ((plhiv - on_art) * attending).sum(axis=1),
    }
    if sex != "female" or first < 15 or last > 49:
        return values
    clients = people * strata["asfr"].to_numpy()
    positive = clients * rate("anc_prevalence")
    treated = positive * rate("anc_art_coverage")
    return values | {
        "anc_clients": total(clients),
        "anc_plhiv": total(positive),
        "anc_already_art": total(treated),
        "anc_known_pos": total(treated),
        "anc_art_new": total(positive - treated),
        "anc_tested_pos": total(positive - treated),
        "anc_tested_neg": total(clients - positive),
        "anc_prevalence": total(positive) / total(clients),
        "anc_art_coverage": total(treated) / total(positive),
    }


@pytest.mark.parametrize("case", CASES)
def test_modes_match_the_reference(case):
    reference = pd.read_csv(shared_path("reference", case, "indicators.csv.gz"))
    ours = shared_results(case).indicators.astype(dict.fromkeys(KEY, str))
    both = reference.merge(ours, on=KEY, suffixes=("_reference", ""), validate="1:1")
    assert len(both) == len(reference)
    assert set(ours["area_id"]) == set(reference["area_id"])
    error = (both["mode"] - both["mode_reference"]).abs()
    # The reference has six digits, which is all there is to compare where its se is 0.
    allowed = np.where(both["se_reference"] > 0, 0.01 * both["se_reference"], 5e-6 * both["mode_reference"])
    assert (error <= allowed).all(), both[error > allowed]


@pytest.mark.parametrize("case", CASES)
def test_real_cases_are_plausible(case):
    assert not [message for message in shared_results(case).info["warnings"] if "implausible" in message]


def test_the_scoring_script_reads_the_files(tmp_path):
    write_tables(shared_results("malawi"), tmp_path)
    scores = runpy.run_path(shared_path("score.py"))["score"](tmp_path, shared_path("reference", "malawi"))
    # Empirical Bayes errs by about 0.1 sd, and 200 draws add 0.07. Rows out of place would score many times that.
    assert len(scores) == 12
    assert max(scores.values()) < 0.3


def test_every_indicator_equals_a_plain_computation(results, rate):
    table = results.indicators
    assert table["indicator"].nunique() == 20
    assert len(table) == len(results.tables["areas"]) * (11 * 3 * 31 + 9 * 12)
    exceedance = results.exceedance.set_index(KEY)["probability"].to_dict()
    for (area, sex, age_group), rows in table[table["area_id"].isin(["SIM", "SIM_1_2", "SIM_2_3"])].groupby(
        KEY[1:], observed=True
    ):
        expected = plain_indicators(results.tables, rate, area, sex, age_group)
        assert sorted(rows["indicator"]) == sorted(expected)
        summaries = np.array([plain_summaries(expected[name]) for name in rows["indicator"]])
        assert (np.abs(rows[SUMMARIES].to_numpy() - summaries) <= 1e-11 * summaries[:, :1]).all()
        for name, threshold in ("art_coverage", 0.81), ("incidence", 0.01):
            assert exceedance[name, area, sex, age_group] == np.mean(expected[name][:-1] > threshold)


def test_flows_equal_a_plain_computation(results, rate):
    strata, flows = results.tables["strata"], results.art_attendance
    on_art = strata["population"].to_numpy() * rate("prevalence") * rate("art_coverage")
    residents = np.column_stack([on_art[:, strata["area_id"] == home].sum(axis=1) for home in flows["reside_area_id"]])
    number = residents * rate("attendance")
    assert len(flows) > len(results.tables["districts"])
    for index, flow in flows.iterrows():
        expected = {
            "artnum": number[:, index],
            "prop_residents": number[:, index] / residents[:, index],
            "prop_attendees": number[:, index]
            / number[:, flows["attend_area_id"] == flow["attend_area_id"]].sum(axis=1),
        }
        for prefix, values in expected.items():
            found = [flow[f"{prefix}_{summary}"] for summary in SUMMARIES]
            np.testing.assert_allclose(found, plain_summaries(values), rtol=1e-9, atol=1e-14)


def test_fitted_values_stand_beside_their_observations(results, rate):
    fitted = dict(list(results.fitted.groupby("source")))
    anc = results.tables["anc"]
    assert len(fitted) == 6
    np.testing.assert_allclose(fitted["anc_art_coverage"]["observed"], anc["on_art"] / anc["positive"])
    np.testing.assert_allclose(fitted["survey_prevalence"]["mean"], rate("survey_prevalence")[:-1].mean(axis=0))
    for source in "art", "anc_prevalence":
        rows = fitted[source]
        counts = rows["observed"] if source == "art" else rows["observed"] * rows["size"]
        # Each count has a parameter almost to itself, so the fit is well within the count's sampling error.
        assert (abs(rows["mean"] / rows["observed"] - 1) < 2 / np.sqrt(counts)).all()


def test_results_do_not_depend_on_chunks_or_threads(fit, results, monkeypatch):
    monkeypatch.setattr(districts, "_VALUES_PER_CHUNK", 2000)
    monkeypatch.setattr(fit[-1], "n_jobs", 2)
    chunked = summarise(fit, N_DRAWS)
    for name in "indicators", "exceedance", "art_attendance", "fitted":
        pd.testing.assert_frame_equal(getattr(chunked, name), getattr(results, name), rtol=1e-9, atol=1e-14)


def test_indicators_takes_a_pipeline_or_an_estimator(fit, results):
    table = naomi.indicators(fit, n_draws=N_DRAWS)
    pd.testing.assert_frame_equal(table, naomi.indicators(fit[-1], n_draws=N_DRAWS))
    np.testing.assert_array_equal(table[SUMMARIES], results.indicators[SUMMARIES])
    first = table.iloc[0, :11].tolist()
    assert first[:7] == [0, "Country", "SIM", "Simulated country", "both", "Y015_049", "15-49"]
    assert first[7:] == ["CY2021Q4", "December 2021", "population", "Population"]
    assert not naomi.indicators(fit, N_DRAWS, random_state=1)["mean"].equals(table["mean"])


@pytest.mark.parametrize("n_draws", [1, 0, 2.5, "10", None])
def test_a_bad_number_of_draws_is_refused(fit, n_draws):
    with pytest.raises(ValueError, match="n_draws"):
        naomi.indicators(fit, n_draws)


def test_an_unfitted_estimator_is_refused():
    with pytest.raises(ValueError, match="Call fit"):
        naomi.indicators(elgm.EmpiricalBayes(naomi.SimplifiedModel()))


def test_a_value_that_is_not_finite_is_an_error(fit, monkeypatch):
    evaluate = fit[-1].evaluate
    spoil = {"incidence": np.nan}
    monkeypatch.setattr(
        fit[-1],
        "evaluate",
        lambda *given, rows: {k: v * spoil.get(k, 1) for k, v in evaluate(*given, rows=rows).items()},
    )
    with pytest.raises(elgm.FitError, match="not finite, the first for incidence, SIM, both"):
        naomi.indicators(fit, N_DRAWS)


def test_an_age_group_without_births_has_no_clients_but_a_prevalence(country):
    inputs = country.read_inputs()
    inputs.spectrum.loc[inputs.spectrum["age"] >= 45, "asfr"] = 0.0
    fit = fit_pipeline(inputs, country.options)
    rows = naomi.indicators(fit, N_DRAWS).query("area_id == 'SIM_2_1' and age_group == 'Y045_049' and sex == 'female'")
    modes = rows.set_index("indicator")["mode"]
    stratum = fit[-1].X_fit_["strata"].query("area_id == 'SIM_2_1' and age_start == 45 and sex == 'female'").index[0]
    assert modes["anc_clients"] == modes["anc_plhiv"] == 0
    expected = fit[-1].evaluate(fit[-1].summary()[["mode"]].T, "anc_prevalence")[0, stratum]
    assert modes["anc_prevalence"] == pytest.approx(expected)


@pytest.mark.filterwarnings("ignore")
def test_prevalence_over_a_half_is_warned_of(country):
    inputs = country.read_inputs()
    inputs.art = inputs.anc = None
    survey = inputs.survey
    survey.loc[(survey["area_id"] == "SIM_2_2") & (survey["indicator"] == "prevalence"), "estimate"] = 0.8
    fit = fit_pipeline(inputs, country.options | {"anc_year": None})
    with pytest.warns(UserWarning, match=r"prevalence is over 50%, which is implausible: [^;]*SIM_2_2[^;]*$"):
        naomi.indicators(fit, N_DRAWS)


def test_an_art_count_above_the_people_with_hiv_is_warned_of(fit, results, monkeypatch):
    art = fit[-1].X_fit_["art"].copy()
    plhiv = art.merge(results.indicators.query("indicator == 'plhiv_attend'"), how="left")["mean"]
    is_excessive = (art["area_id"] == "SIM_2_2") & (art["age_group"] == "Y015_999")
    art["art_current"] = (plhiv + 2 * np.sqrt(plhiv)) * np.where(is_excessive, 1.0001, 0.9999)
    monkeypatch.setitem(fit[-1].X_fit_, "art", art)
    with pytest.warns(UserWarning, match=r"living with HIV, which is implausible: SIM_2_2 \(both, 15\+\)[^;]*$"):
        naomi.indicators(fit, N_DRAWS)


@settings(derandomize=True, deadline=None)
@given(arrays(float, array_shapes(min_dims=2, max_dims=2, min_side=3, max_side=45), elements=st.floats(-1e6, 1e6)))
def test_summaries_equal_numpys(values):
    np.testing.assert_allclose(summarise_rows(values), [plain_summaries(row) for row in values], rtol=1e-9, atol=1e-8)


@pytest.mark.parametrize("n_draws", [2, 63, 64, 65, 1000, 20_001])
def test_quantiles_are_exact_for_skewed_tied_and_sorted_draws(n_draws):
    noise = np.random.default_rng(n_draws).normal(size=(20, n_draws + 1))
    skewed = np.exp(6 * noise)
    values = np.vstack([noise, 1e6 + noise, np.sort(noise), noise.round(), noise > 1.96, skewed, -skewed])
    expected = [plain_summaries(row) for row in values]
    np.testing.assert_allclose(summarise_rows(values), expected, rtol=1e-11, atol=1e-13)


def test_a_constant_has_no_spread():
    assert summarise_rows(np.full((1, 1001), 0.1)).tolist() == [[0.1, 0, 0.1, 0.1, 0.1, 0.1]]


def test_the_record_is_strict_json():
    record = {"k": np.float32(np.inf), "ess": np.array([1.5, np.nan]), "ok": np.True_, "levels": (np.int64(3), 1)}
    assert json.dumps(as_json(record)) == '{"k": null, "ess": [1.5, null], "ok": true, "levels": [3, 1]}'
