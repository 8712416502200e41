"""The command on the full model: fit, calibrate, export, compare and reading a folder back."""

import hashlib
import io
import json
import shutil
import zipfile

import numpy as np
import pandas as pd
import pytest
import yaml
from markupsafe import escape
from scipy.special import logit

import naomi
from naomi.cli import main
from naomi.outputs.files import read_results
from naomi.outputs.frames import INDICATOR_KEY
from naomi.report import render_report
from tests.naomi.small_country import assert_mentions
from tests.naomi.test_cli import record, snapshot

QUICK = ["--method", "eb", "--draws", "200", "--seed", "0", "--jobs", "1"]
QUARTERS = ["CY2021Q4", "CY2024Q4", "CY2025Q4", "CY2027Q2"]
NONE = {f"spectrum_{count}_calibration_level": "none" for count in ("plhiv", "artnum", "aware", "infections")}


@pytest.fixture
def run(capsys):
    def run(*arguments):
        capsys.readouterr()
        return main(list(map(str, arguments))), "".join(capsys.readouterr())

    return run


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    folder = tmp_path_factory.mktemp("full") / "country"
    assert main(["simulate", "--districts", "4", "--seed", "1", "--out", str(folder)]) == 0
    areas = folder / "areas.geojson"
    areas.write_text(areas.read_text().replace("Simulated country", "=Ségou"), encoding="utf-8")
    return variant(folder / "case_full.toml", "[exceedance]\nart_coverage = 0.75\nincidence = [0.002, 0.01]")


def variant(case, extra="", name="variant", without=()):
    lines = [line for line in case.read_text().splitlines() if not line.startswith(tuple(without))]
    path = case.with_name(f"{name}.toml")
    path.write_text("\n".join([*lines, extra]))
    return path


def section(options):
    return "\n".join(["[calibration]", *(f'{name} = "{value}"' for name, value in options.items())])


@pytest.fixture(scope="module")
def fitted(case):
    assert main(["fit", str(case), "--out", str(case.parents[1] / "fitted"), *QUICK]) == 0
    return case.parents[1] / "fitted"


@pytest.fixture(scope="module")
def raw(case):
    assert main(["fit", str(case), "--out", str(case.parents[1] / "raw"), *QUICK, "--no-calibration"]) == 0
    return case.parents[1] / "raw"


def table(folder, name="indicators"):
    return pd.read_csv(folder / f"{name}.csv")


def test_the_uncalibrated_fit_finds_the_simulated_truth_at_every_time(case, raw):
    truth = table(case.parent, "true_indicators_full").query("sex == 'both' and age_group == 'Y015_049'")
    rows = truth.merge(table(raw))
    assert len(rows) == len(truth) and rows["calendar_quarter"].unique().tolist() == QUARTERS
    assert ((rows["mean"] - rows["value"]).abs() < 4 * rows["se"]).all()
    assert set(table(case.parent, "true_parameters_full")["name"]) == set(table(raw, "parameters")["name"])
    assert (record(raw)["model"], record(raw)["calibration"]) == ("full", None)


def test_calibrated_totals_are_spectrums(case, fitted):
    rows = table(fitted).query("area_id == 'SIM' and sex == 'both' and calendar_quarter == 'CY2024Q4'")
    means = rows.pivot(index="age_group", columns="indicator", values="mean")
    spectrum = table(case.parent, "spectrum").query("year == 2024")
    counts = {"plhiv": "hivpop", "art_current": "artpop", "unaware_plhiv_num": "unaware", "infections": "infections"}
    np.testing.assert_allclose(means.loc["Y000_999", list(counts)], spectrum[list(counts.values())].sum(), rtol=1e-6)
    np.testing.assert_allclose(means.loc["Y000_000", "plhiv"], spectrum.query("age == 0")["hivpop"].sum(), rtol=1e-6)
    assert table(fitted, "art_attendance")["calendar_quarter"].unique().tolist() == QUARTERS[:2]


def test_the_saved_fit_gives_the_same_tables(fitted, raw):
    fit = naomi.load_fit(fitted / "fit.elgm")
    assert isinstance(fit[-1].model, naomi.FullModel) and fit[0].calendar_quarter_t2 == QUARTERS[1]
    plain = naomi.indicators(fit, 200)
    with pytest.warns(UserWarning) if record(fitted)["notes"] else np.errstate():
        calibrated = naomi.calibrate(plain, fit)
    for found, folder in (plain, raw), (calibrated, fitted):
        pd.testing.assert_frame_equal(*(one.drop(columns="area_name") for one in (found, table(folder))), rtol=1e-9)
    with pytest.raises(naomi.InputError, match="calibrated already"):
        naomi.calibrate(calibrated, fit)
    with pytest.raises(naomi.InputError, match="no mean of plhiv for SIM_2_1, male, Y020_024 in CY2021Q4"):
        naomi.calibrate(plain.query("not (indicator == 'plhiv' and sex == 'male' and age_group == 'Y020_024')"), fit)


def test_exceedance_is_that_of_the_calibrated_draws(fitted, raw):
    chances = table(fitted, "exceedance")
    assert " ".join(chances) == "indicator area_id sex age_group calendar_quarter threshold probability"
    assert chances.groupby("indicator")["threshold"].agg(set).tolist() == [{0.75, 0.81}, {0.002, 0.01}]
    assert 0.9025 in read_results(fitted).chances["threshold"].to_numpy()
    rows = chances.merge(table(fitted), on=INDICATOR_KEY)
    for name, share in ("lower", 0.975), ("median", 0.5), ("upper", 0.025):
        assert (np.sign(rows[name] - rows["threshold"]) * (rows["probability"] - share) > -0.006).all()
    assert (chances["probability"] - table(raw, "exceedance")["probability"]).abs().max() > 0.5

    fit, key = naomi.load_fit(fitted / "fit.elgm")[-1], ["art_coverage", "SIM_2_1", "female", "Y025_029", QUARTERS[1]]
    before, after = (table(one).set_index(INDICATOR_KEY)["mean"][tuple(key)] for one in (raw, fitted))
    draws = logit(fit.evaluate(read_results(fitted).draws, "art_coverage_t2")[:, 5]) + logit(after) - logit(before)
    own = chances[(chances[INDICATOR_KEY] == key).all(axis=1)]
    assert own["probability"].tolist() == [np.mean(draws > logit(threshold)) for threshold in own["threshold"]]


def test_calibrating_again_starts_from_the_fit(run, case, fitted, raw, tmp_path):
    other = tmp_path / "other.toml"
    other.write_text(section({"calibrate_method": "proportional", "spectrum_plhiv_calibration_strat": "age_coarse"}))
    assert run("calibrate", raw, other, "--out", tmp_path / "once", "--no-report")[0] == 0
    assert not table(tmp_path / "once")["mean"].equals(table(fitted)["mean"])
    status, text = run("calibrate", tmp_path / "once", case, "--out", tmp_path / "twice")
    assert status == 0 and "December 2024, calibrated" in text
    for name in "indicators.csv", "exceedance.csv", "art_attendance.csv", "parameters.csv", "report.html":
        assert (tmp_path / "twice" / name).read_bytes() == (fitted / name).read_bytes()

    status, text = run("compare", fitted, tmp_path / "twice", "--out", tmp_path / "figures")
    assert status == 0 and "prevalence CY2024Q4 mean" in text
    assert (table(tmp_path / "figures", "indicators")["twice"] == 0).all()
    assert_mentions(run("compare", fitted, raw)[1], "only one of them is calibrated")


def test_proportional_calibration_scales_each_cell(fitted, raw):
    options = NONE | {"spectrum_infections_calibration_level": "national", "calibrate_method": "proportional"}
    before, tables = table(raw), read_results(fitted, with_indicators=False).tables
    rows = before.merge(naomi.calibrate(before, tables, **options), on=INDICATOR_KEY, suffixes=("", "_new"))
    rows = rows.query("sex == 'male' and age_group == 'Y030_034' and calendar_quarter == 'CY2027Q2'")
    ratios = (rows["upper_new"] / rows["upper"]).groupby(rows["indicator"]).agg(["min", "max"])
    target = tables["spectrum_totals"].query("sex == 'male' and age_group == 'Y030_034' and time == 4")["infections"]
    factor = target.item() / rows.query("area_id == 'SIM' and indicator == 'infections'")["mean"].item()
    np.testing.assert_allclose(ratios.loc[["infections", "plhiv", "incidence"]].T, [[factor, 1, 1]] * 2, rtol=1e-9)


def test_a_case_that_was_not_fitted_is_refused(run, case, fitted, tmp_path):
    changed = variant(case, name="changed", without=["artattend_t2"])
    status, text = run("calibrate", fitted, changed, "--out", tmp_path / "out")
    assert (status, snapshot(tmp_path)) == (2, {})
    assert_mentions(text, "not the case that was fitted", "artattend_t2")
    assert_mentions(run("check", variant(case, section({"calibrate_method": "x"}), "bad"))[1], "logistic, proportional")
    assert_mentions(run("check", variant(case.parent / "case.toml", section(NONE), "bad"))[1], "to the full model")
    assert_mentions(run("check", variant(case, "incidence = 3", "bad", ["incidence"]))[1], "between 0 and 1")


def test_a_part_of_a_region_is_not_inflated(run, case, tmp_path):
    lines = 'area_scope = "SIM_2_1"\nspectrum_population_calibration = "none"\n'
    part = variant(case.parent / "case_full.toml", lines, "part", ["area_scope"])
    for command in ["check", part], ["fit", part, "--out", tmp_path / "out"]:
        status, text = run(*command)
        assert status == 2 and "spectrum_plhiv_calibration_level" in text
    assert run("check", variant(part, section(NONE), "part"))[0] == 0


def test_a_fit_outlives_a_total_that_cannot_be_reached_and_says_what_rests_on_its_prior(run, case, tmp_path):
    shutil.copytree(case.parent, tmp_path / "in")
    spectrum = table(case.parent, "spectrum")
    more = spectrum["hivpop"] * np.where(spectrum["age"].between(30, 34), 3, 1)
    spectrum.assign(hivpop=more, artpop_dec31=0.9 * more).to_csv(tmp_path / "in" / "spectrum.csv", index=False)
    no_anc = ["anc_clients", "anc_prevalence_year2", "anc_art_coverage_year2"]
    edited = variant(
        tmp_path / "in" / "case_full.toml", section({"spectrum_plhiv_calibration_level": "none"}), without=no_anc
    )
    status, text = run("fit", edited, "--out", tmp_path / "out", *QUICK)
    assert status == 2 and record(tmp_path / "out")["calibration"] is None
    assert_mentions(text, "spectrum_artnum_calibration_level", "in CY2021Q4, for female, ages", "The fit is kept")

    notes, page = record(tmp_path / "out")["notes"], (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert ["rest" in note and "prior alone" in note and escape(note) in page for note in notes[:3]] == [True] * 3
    rows = table(tmp_path / "out").query("area_id == 'SIM' and age_group == 'Y015_049' and indicator.str.match('anc_')")
    np.testing.assert_allclose(rows["mean"], rows["median"], rtol=0.15)
    births = (spectrum["asfr"] * spectrum["totpop"])[spectrum["year"] == 2021].sum()
    assert rows.query("indicator == 'anc_clients'")["mean"].iloc[0] == pytest.approx(births)


def test_a_folder_reads_back_as_its_results(fitted, tmp_path):
    results = read_results(fitted)
    assert results.indicators["area_name"].iloc[0] == "=Ségou"
    pd.testing.assert_frame_equal(
        results.exceedance, table(fitted, "exceedance"), check_dtype=False, check_categorical=False
    )
    page = render_report(results)
    assert page == (fitted / "report.html").read_text(encoding="utf-8")
    assert_mentions(page, "December 2024 · 4 districts · Naomi model, calibrated", "Antenatal clinics: clients")
    for name, table_ in naomi.load_fit(fitted / "fit.elgm")[-1].X_fit_.items():
        pd.testing.assert_frame_equal(results.tables[name], table_.reset_index(drop=True), obj=name)

    shutil.copytree(fitted, tmp_path / "copy")
    (tmp_path / "copy" / "indicators.csv").write_text("edited")
    with pytest.raises(naomi.InputError, match="indicators.csv has been changed"):
        read_results(tmp_path / "copy")


def test_the_exported_zip(run, case, fitted, raw, tmp_path):
    path = tmp_path / "out.zip"
    assert run("export", raw, "--out", path) == (0, f"Wrote {path}. Its estimates are not calibrated.\n")
    assert run("export", fitted, "--out", path, "--notes", "Draft")[0] == 0
    with zipfile.ZipFile(path) as archive:
        files = {name: archive.read(name) for name in archive.namelist()}
    assert files.pop("notes.txt") == b"Draft" and all(name.encode() in files["README.md"] for name in list(files)[:-1])
    csv = {name[:-4]: pd.read_csv(io.BytesIO(content)) for name, content in files.items() if name.endswith(".csv")}
    options = {name[:-4]: yaml.safe_load(content) for name, content in files.items() if name.endswith(".yml")}

    pd.testing.assert_frame_equal(csv["indicators"], table(fitted))
    rows = csv["indicators"][INDICATOR_KEY]
    for name in "meta_area", "meta_period", "meta_indicator", "meta_age_group":
        rows = rows.merge(csv[name], how="left", validate="m:1")
    order = ["area_level", "area_sort_order", "quarter_id", "indicator_sort_order", "sex", "age_group_sort_order"]
    assert rows[order].notna().all(axis=None) and rows.sort_values(order).index.is_monotonic_increasing
    assert csv["meta_period"].iloc[0].tolist() == ["CY2021Q4", 488, "December 2021"]
    assert csv["meta_age_group"].iloc[[2, -2]].to_numpy().tolist() == [
        ["Y015_999", "15+", 15, np.inf, 3],
        ["Y000_000", "<1", 0, 1, 32],
    ]
    assert " ".join(list(csv["art_attendance"])[:10]) == (
        "reside_area_id reside_area_name attend_area_id attend_area_name sex age_group age_group_label "
        "calendar_quarter quarter_label artnum_mean"
    )
    features = json.loads(files["boundaries.geojson"])["features"]
    assert [list(feature["properties"]) for feature in features] == [[*csv["meta_area"], "name"]] * len(
        csv["meta_area"]
    )
    totals = csv["fit/spectrum_calibration"]
    assert len(totals) == 4 * 34 and list(totals)[:3] == ["spectrum_region_code", "spectrum_region_name", "sex"]
    np.testing.assert_allclose(totals["plhiv_calibrated"], totals["plhiv_spectrum"])

    beside = csv["inputs_outputs"]
    assert " ".join(beside) == (
        "area_id sex age_group calendar_quarter indicator mean se lower upper source median mode year area_name "
        "area_level area_level_label parent_area_id"
    )
    art = beside.query("area_id == 'SIM' and age_group == 'Y015_999' and year == 2024").set_index("source")["mean"]
    counts = table(case.parent, "art").query("age_group == 'Y015_999' and calendar_quarter == 'CY2024Q4'")
    assert art["programme CY2024Q4"] == counts["art_current"].sum()
    estimates = beside[beside["source"].str.startswith("Naomi")].replace({"anc_prevalence_age_matched": "prevalence"})
    estimates = estimates.merge(table(raw), on=INDICATOR_KEY)
    assert "Naomi estimate CY2024Q4 females 15-49" in set(estimates["source"])
    np.testing.assert_allclose(estimates["mean_x"], estimates["mean_y"], rtol=1e-11)

    assert options["fit/model_options"] == {
        **{"area_scope": "SIM", "area_level": 2, "artattend": True, "artattend_t2": True},
        **{f"calendar_quarter_t{time}": code for time, code in enumerate(QUARTERS, 1)},
        **{"anchor_home_district": True, "psnu_level": None},
    }
    assert options["fit/data_options"]["anc_prev_year_t2"] == 2024 and len(options["fit/calibration_options"]) == 10
    assert hashlib.md5((case.parent / "art.csv").read_bytes()).hexdigest() in csv["info/inputs"]["md5sum"].tolist()


def test_export_replaces_no_other_file(run, fitted, tmp_path):
    with zipfile.ZipFile(tmp_path / "theirs.zip", "w") as archive:
        archive.writestr("indicators.csv", "from R")
    before = snapshot(tmp_path)
    assert run("export", fitted, "--out", tmp_path / "theirs.zip")[0] == 2
    assert_mentions(run("export", tmp_path, "--out", tmp_path / "new.zip")[1], "has no fit.json")
    assert snapshot(tmp_path) == before
