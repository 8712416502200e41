"""Case files, and the report of `naomi check`."""

import pytest

import naomi
from naomi.prepare.check import check_case
from tests.naomi import small_country as country
from tests.naomi.small_country import assert_mentions, edited, write_case


def test_a_case_gives_the_arguments_of_reading_and_preparing(tmp_path):
    path = write_case(tmp_path, anc=None)
    path.write_bytes(path.read_text().replace("\n", "\r\n").replace('"art.', '".\\\\art.').encode("utf-16"))
    case = naomi.read_case(path)
    assert case.options == country.OPTIONS
    assert case.files == country.write(tmp_path, anc=None)


@pytest.mark.parametrize(
    ("old", "new", "parts"),
    [
        ("area_level", "area_levl", ["'area_levl'", "area_scope, area_level, calendar_quarter", "mean area_level?"]),
        ("calendar_quarter", "quarter", ["'quarter'", "Did you mean calendar_quarter?"]),
        ("art =", "arts =", ["'arts'", "areas, population, survey, art, anc, spectrum"]),
        ("[model]", "[modle]", ["'modle' is not a section"]),
        ('survey = "survey.csv"', "", ["needs a line survey ="]),
        ('"art.csv"', "3", ["art = '3' must be a path"]),
        ('"art.csv"', '"data\\table.csv"', ["written with /"]),
        ('"art.csv"', "“art.csv”", ["not a valid TOML", "line 5", "straight quotation marks"]),
    ],
)
def test_a_faulty_case_file(old, new, parts, tmp_path):
    path = write_case(tmp_path)
    path.write_text(path.read_text().replace(old, new), encoding="utf-8")
    with pytest.raises(naomi.InputError) as caught:
        naomi.read_case(path)
    assert_mentions(str(caught.value), "case.toml", *parts)
    report = check_case(path)
    assert len(report.problems) == len(caught.value.problems)
    assert_mentions(str(report), *parts)


def test_a_sound_case_reports_the_use_of_its_rows(tmp_path):
    report = check_case(write_case(tmp_path, {"survey_recently_infected": []}, art=country.art_like_spectrums()))
    assert report.problems == report.warnings == []
    assert_mentions(
        str(report),
        "survey (survey.csv): 112 of 168 rows used",
        "56 not used: survey not chosen for this indicator",
        "anc (anc.csv): 4 of 8 rows used",
        "Switched off: ui_lambda_x",
        "No problems",
    )


def test_all_problems_come_at_once(tmp_path):
    options = {"survey_prevalence": ["T"], "deff": -1, "typo": 1}
    anc = edited(edited(country.anc(), 2, anc_tested_pos=5000, area_id="X"), 3, anc_tested="lots")
    path = write_case(tmp_path, options, anc=anc, population=country.population()[1:], spectrum=country.spectrum(4))
    report = check_case(path)
    assert len(report.problems) == 8
    assert_mentions(
        str(report),
        *[
            "'typo'",
            "Option deff",
            "survey 'T'",
            "'5000'",
            "'X'",
            "'lots'",
            "no population for D1",
            "spectrum.csv has 4",
        ],
        "art (art.csv): 4 of 4 rows used",
    )
    assert "No problems" not in str(report)


def test_broken_areas_do_not_hide_the_other_problems(tmp_path):
    report = check_case(write_case(tmp_path, {"anc_year": 1999}, areas=b"{", art=edited(country.art(), 2, sex="?")))
    assert [problem.split()[0] for problem in report.problems] == ["areas.geojson:", "art.csv,", "Option"]


def test_many_faults_of_one_kind_are_counted(tmp_path):
    problems = check_case(write_case(tmp_path, survey=country.survey().assign(estimate=12.5))).problems
    assert len(problems) == 21 and "148 more" in problems[-1]


def apart():
    return [*country.areas()[:2], *(country.feature(f"D{i}", 2, "P1", i, i + 0.9) for i in range(1, 5))]


@pytest.mark.parametrize(
    ("changed", "warning"),
    [
        ({"survey": country.survey().assign(estimate=0.6)}, "survey.csv: adult prevalence is over 50% in Région D1"),
        ({"anc": country.anc().assign(anc_tested_pos=900)}, "anc.csv: adult prevalence is over 50%"),
        ({"spectrum": country.spectrum().assign(hivpop=1500)}, "spectrum.csv: adult prevalence is over 50%"),
        ({"art": country.art().assign(art_current=12_000)}, "people living with HIV"),
        ({"art": edited(country.art().assign(art_current=1), 2, art_current=30_000)}, "(D1) has 30,000 against"),
        ({"population": country.population().assign(population=3)}, "calibration scales a population of 408"),
        ({"survey": edited(country.survey(), 2, indicator="prevalance")}, "Did you mean prevalence?"),
        ({"survey": edited(country.survey(), 2, survey_id="s")}, "survey_id is 's' are not used"),
        ({"areas": apart()}, "4 of the 4 districts touch no other"),
    ],
)
def test_implausible_inputs_are_warned_of(changed, warning, tmp_path):
    report = check_case(write_case(tmp_path, **changed))
    assert report.problems == [] and sum(warning in message for message in report.warnings) == 1
    assert warning in str(report)
