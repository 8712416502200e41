"""French and Portuguese inputs, and age groups finer than the model's."""

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from naomi.inputs.ages import age_code, age_range
from naomi.inputs.quarters import quarter_index
from naomi.prepare.finer_ages import sum_finer_ages
from naomi.prepare.ledger import Ledger
from tests.naomi import small_country as country
from tests.naomi.small_country import assert_mentions, prepare, usage
from tests.naomi.test_inputs_forms import csv, parse, refusal

POPULATION = country.population()


@pytest.mark.parametrize("words", ["Femme Homme", "FEMININO MASCULINO", "Féminin Masculin", "Mulheres Homens", "F H"])
def test_sexes(words):
    translated = POPULATION.replace(dict(zip(["female", "male"], words.split(), strict=True)))
    pd.testing.assert_frame_equal(parse(csv(translated), "population"), parse(csv(POPULATION), "population"))


def test_m_beside_h_is_not_taken_for_male():
    assert "'M' may be male or mulher" in refusal(csv(POPULATION.replace({"female": "M", "male": "H"})), "population")


def test_quarters_and_ages():
    quarters = [
        "2016T4",
        "2016-t4",
        "T4 2016",
        "4T2016",
        "4e trimestre 2016",
        "4ème trim. 2016",
        "4.º Trimestre de 2016",
    ]
    assert set(map(quarter_index, quarters)) == {4 * 2016 + 4}
    ages = {
        (15, 49): ["15 à 49 ans", "15-49 anos", "de 15 a 49 anos", "15-49 years"],
        (80, 999): ["80 ans et plus", "80 e mais", "80 anos ou mais", "80 et +", "80 and over"],
        (0, 0): ["<1", "moins de 1 an", "Menos de 1 ano", "under 1"],
        (0, 999): ["Tous âges", "Todas as idades"],
    }
    for expected, texts in ages.items():
        table = parse(csv(country.art().assign(age_group=(texts * 2)[:4])))
        assert set(map(age_range, [*texts, *table["age_group"]])) == {expected}


@pytest.mark.parametrize("date", ["01-avr", "05-sept", "10-out", "5-mai"])
def test_an_age_turned_into_a_french_or_portuguese_date(date):
    assert "is a date" in refusal(csv(country.art().assign(age_group=date)))


def split(frame, group, columns, **shares):
    whole = frame[frame["age_group"] == group]
    parts = [whole.assign(age_group=age, **(whole[columns] * share)) for age, share in shares.items()]
    return pd.concat([frame[frame["age_group"] != group], *parts])


def test_finer_ages_give_the_same_model(tmp_path):
    population = split(POPULATION, "Y000_004", ["population"], **{"<1": 0.25, "1-4": 0.75})
    population = split(population, "Y080_999", ["population"], **{"80-84": 0.5, "85+": 0.5})
    art = split(country.art(), "Y015_999", ["art_current"], **{"15-17": 0.25, "18+": 0.75})
    anc = split(country.anc(), "Y015_049", list(country.anc())[3:], **{"15-17": 0.5, "18-49": 0.5})
    tables = prepare(tmp_path, population=population, art=art, anc=anc)
    country.assert_same_tables(tables, prepare(tmp_path), ignore=["row_usage"])
    assert usage(tables, "population") == {"used": 136 + 16}


def test_parts_beside_their_whole_are_not_counted_twice(tmp_path):
    parts = split(POPULATION, "Y000_004", ["population"], **{"<1": 0.5, "1-4": 0.75})[-16:]
    tables = prepare(tmp_path, population=pd.concat([parts, POPULATION]))
    country.assert_same_tables(tables, prepare(tmp_path), ignore=["row_usage"])
    assert usage(tables, "population") == {"used": 136, "ages that are given both whole and in parts": 16}


def test_a_missing_or_blank_part_is_never_a_partial_sum(tmp_path):
    short = split(POPULATION, "Y080_999", ["population"], **{"80-84": 0.5, "90+": 0.5})
    assert "no population for D1" in country.refusal(tmp_path, population=short)
    tables = prepare(tmp_path, population=pd.concat([short, POPULATION.assign(calendar_quarter="2017Q4")]))
    assert_mentions(tables["warnings"]["message"][0], "(D1), 80-84", "rest of their five-year group is missing")
    art = split(country.art(), "Y015_999", ["art_current"], **{"15-17": 0.25, "18+": 0.75}).reset_index(drop=True)
    assert prepare(tmp_path, art=country.edited(art, 2, art_current=""))["art"]["area_id"].tolist() == [
        "D2",
        "D3",
        "D4",
    ]


def test_a_survey_in_finer_ages_is_not_dropped_in_silence(tmp_path):
    survey = split(country.survey(), "Y015_019", ["n_eff_kish"], **{"15-17": 0.5, "18-19": 0.5})
    assert_mentions(prepare(tmp_path, survey=survey)["warnings"]["message"][0], "survey.csv: 48 rows", "splits")


@settings(derandomize=True, max_examples=25, deadline=None)
@given(st.sets(st.integers(1, 100), max_size=60), st.sampled_from([100, 999]), st.randoms())
def test_any_cutting_of_the_ages_adds_up_to_the_five_year_groups(cuts, end, random):
    starts = sorted({*cuts, *range(0, 81, 5)})
    rows = [
        (age_code(first, after - 1), min(after, 101) - first)
        for first, after in zip(starts, [*starts[1:], end + 1], strict=True)
    ]
    random.shuffle(rows)
    frame = pd.DataFrame(rows, columns=["age_group", "population"])
    ledger = Ledger("population", "", frame.assign(area_id="A", sex="male", calendar_quarter="CY2016Q4"), {})
    sum_finer_ages(ledger)
    assert ledger.rows.sort_values("age_group")["population"].tolist() == [5] * 16 + [21]
    assert ledger.rows["age_group"].max() == "Y080_999"
