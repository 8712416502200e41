"""`naomi init` recognises the inputs by their content, and writes a case that can be fitted."""

import shutil
import tomllib

import pandas as pd
import pytest

from naomi.cli import main
from naomi.inputs.areas import read_areas
from tests.naomi import small_country as country
from tests.naomi.small_country import assert_mentions
from tests.naomi.test_inputs_forms import cells, workbook
from tests.naomi.test_inputs_maps import save
from tests.shared import shared_path

DATED = country.survey().assign(survey_mid_calendar_quarter="2016T4")
pytestmark = pytest.mark.filterwarnings("ignore:Normalized/laundered")


@pytest.fixture
def init(tmp_path, capsys):
    """Run it on the folder. Return its status, what it printed, and the case's inputs and options."""

    def run(*flags):
        status, path = main(["init", str(tmp_path), *flags]), tmp_path / "case.toml"
        case = tomllib.loads(path.read_text(encoding="utf-8")) if path.exists() else {}
        return status, "".join(capsys.readouterr()), case.get("inputs"), case.get("model")

    return run


def test_malawi_under_names_that_say_nothing_gives_a_full_case(init, tmp_path):
    files = {
        "areas": "demo_areas.geojson",
        "population": "demo_population_agesex.csv",
        "survey": "demo_survey_hiv_indicators.csv",
        "art": "demo_art_number.csv",
        "anc": "demo_anc_testing.csv",
        "spectrum": "demo_mwi2019.PJNZ",
    }
    names = dict(zip(files, ["~a", 'b "é".txt', "anc.csv", "survey.csv", "e.dat", "f.zip"], strict=True))
    for role, name in names.items():
        shutil.copy(shared_path("data", files[role]), tmp_path / name)
    status, text, inputs, options = init()
    assert (status, inputs) == (0, names | {"areas": "./~a"})
    expected = {
        "area_level": 4,
        "calendar_quarter": "CY2016Q1",
        **dict.fromkeys(["survey_prevalence", "survey_art_coverage", "survey_recently_infected"], ["DEMO2016PHIA"]),
        "anc_year": 2016,
        "calendar_quarter_t2": "CY2018Q4",
        "calendar_quarter_t3": "CY2019Q4",
        **dict.fromkeys(["anc_prevalence_year2", "anc_art_coverage_year2", "anc_clients_year2"], 2018),
    }
    assert {name: options[name] for name in expected} == expected
    assert options["anc_clients_year2_num_months"] < 12  # 2018 has three quarters of data
    assert_mentions(text, "The full model", "worth adding: DEMO2015DHS", "A GUESS: 2018 has", "No problems")


def test_a_shapefile_a_workbook_of_tables_and_other_peoples_files(init, tmp_path):
    files = country.write(tmp_path, survey=None, art=None, anc=None)
    (tmp_path / "maps").mkdir()
    save(read_areas(files["areas"]), tmp_path / "maps" / "m.shp")
    files["areas"].unlink()
    tables = {"a": DATED, "b": country.art_like_spectrums(), "c": country.anc()}
    (tmp_path / "all.xlsx").write_bytes(workbook(**{name: cells(table) for name, table in tables.items()}))
    for name, content in {"notes.pdf": b"%PDF-1.4", "empty.csv": b"", "~$all.xlsx": b"x", "read.me": b"hello"}.items():
        (tmp_path / name).write_bytes(content)
    status, text, inputs, options = init()
    assert (status, inputs["areas"], inputs["survey"], inputs["anc"]) == (0, "maps/m.shp", "all.xlsx", "all.xlsx")
    assert (options["area_level"], options["calendar_quarter"], "calendar_quarter_t2" in options) == (
        2,
        "CY2016Q4",
        False,
    )
    assert_mentions(text, "notes.pdf: this is a PDF", "no clinic data from after the survey")
    assert "m.dbf" not in text and "~$" not in text


def test_among_rivals_the_sound_and_latest_is_taken_and_the_others_are_named(init, tmp_path):
    country.write(tmp_path, survey=DATED)
    country.art().assign(calendar_quarter="2015Q4").to_csv(tmp_path / "z_old.csv", index=False)
    country.art().assign(calendar_quarter="2017Q1", area_id="?").to_csv(tmp_path / "a_broken.csv", index=False)
    country.spectrum(region=7).to_csv(tmp_path / "other.csv", index=False)
    status, text, inputs, _ = init()
    assert (status, inputs["art"], inputs["spectrum"]) == (0, "art.csv", "spectrum.csv")
    assert_mentions(text, "not z_old.csv", "not a_broken.csv. It cannot be used", "spectrum_region_code 0")
    assert '# art = "z_old.csv"' in (tmp_path / "case.toml").read_text()


def test_options_follow_what_the_survey_has(init, tmp_path):
    survey = country.survey().query("indicator == 'prevalence' and age_group == 'Y015_019' and sex == 'male'")
    survey = survey.drop(columns="n_eff_kish").assign(age_group="15-49", sex="both", survey_id="DHS2016")
    country.write(tmp_path, survey=pd.concat([survey, survey.assign(survey_id="DHS2011")]), anc=None)
    status, text, _, options = init()
    assert status == 0 and "A GUESS, from the year in its id" in text
    assert options == {
        "area_level": 2,
        "use_survey_aggregate": True,
        "use_kish": False,
        "calendar_quarter": "CY2016Q4",
        "survey_prevalence": ["DHS2016"],
    }


def test_art_counts_that_end_before_the_survey_are_left_out_aloud(init, tmp_path):
    country.write(tmp_path, survey=DATED, art=country.art().assign(calendar_quarter="2015Q4"))
    status, text, inputs, _ = init()
    assert (status, "art" in inputs) == (0, False)
    assert "left out. Its counts do not reach CY2016Q4" in text


def test_later_counts_alone_and_a_spectrum_with_no_awareness(init, tmp_path):
    spectrum = pd.concat([country.spectrum().query("year == 2015").assign(year=year) for year in range(2013, 2021)])
    country.write(tmp_path, survey=DATED, art=country.art().assign(calendar_quarter="2018Q4"), spectrum=spectrum)
    status, text, _, options = init()
    assert status == 0, text
    assert [options[f"calendar_quarter_t{time}"] for time in (2, 3, 4)] == ["CY2018Q4", "CY2019Q4", "CY2020Q2"]
    assert (options["include_art_t1"], options["output_aware_plhiv"], "artattend_t2" in options) == (
        False,
        False,
        False,
    )


def test_a_fault_in_a_file_is_reported_and_does_not_change_the_level(init, tmp_path):
    country.write(tmp_path, survey=DATED, population=country.population()[1:])
    status, text, _, options = init()
    assert (status, options["area_level"]) == (2, 2)
    assert "no population for D1" in text


def test_a_missing_input_is_named_and_nothing_is_written(init, tmp_path):
    country.write(tmp_path, population=b"\xd0\xcf\x11\xe0old")
    status, text, inputs, _ = init()
    assert (status, inputs) == (2, None)
    assert_mentions(text, "no population file was found", "population.csv is not used: this is an .xls")


def test_a_case_file_is_never_replaced(init, tmp_path):
    country.write(tmp_path, survey=DATED)
    (tmp_path / "case.toml").write_text("# mine")
    status, text, *_ = init()
    assert (status, (tmp_path / "case.toml").read_text()) == (2, "# mine") and "--out" in text
    (tmp_path / "cases").mkdir()
    assert init("--out", str(tmp_path / "cases" / "new.toml"))[0] == 0
    assert 'areas = "../areas.geojson"' in (tmp_path / "cases" / "new.toml").read_text()
