"""A made-up country small enough to work out by hand, for the tests of reading and preparation.

Four square districts lie in a row: D1 and D2 in province P1, D3 and D4 in P2. D1 has two parts, D1a and D1b.
"""

import json
from itertools import product

import numpy as np
import pandas as pd
import pytest

import naomi
from naomi.inputs.ages import AGE_GROUPS

DISTRICTS = ["D1", "D2", "D3", "D4"]
SEXES = ["female", "male"]
OPTIONS = {
    "area_level": 2,
    "calendar_quarter": "CY2016Q4",
    "survey_prevalence": ["S"],
    "survey_art_coverage": ["S"],
    "survey_recently_infected": ["S"],
}


def feature(area_id, level, parent, left, right, region=0):
    properties = {
        "area_id": area_id,
        "area_name": f"Région {area_id}",
        "area_level": level,
        "parent_area_id": parent,
        "spectrum_region_code": region,
    }
    ring = [[left, 0], [right, 0], [right, 1], [left, 1], [left, 0]]
    return {"type": "Feature", "properties": properties, "geometry": {"type": "Polygon", "coordinates": [ring]}}


def areas():
    return [
        feature("C", 0, None, 0, 4),
        feature("P1", 1, "C", 0, 2),
        feature("P2", 1, "C", 2, 4),
        *(feature(area, 2, f"P{i // 2 + 1}", i, i + 1) for i, area in enumerate(DISTRICTS)),
        feature("D1a", 3, "D1", 0, 0.5),
        feature("D1b", 3, "D1", 0.5, 1),
    ]


def population():
    rows = [
        (area, "CY2016Q4", sex, age, 1000.5 * (1 + i) + 10 * j)
        for (i, area), sex, (j, age) in product(enumerate(DISTRICTS), SEXES, enumerate(AGE_GROUPS))
    ]
    return pd.DataFrame(rows, columns=["area_id", "calendar_quarter", "sex", "age_group", "population"])


def survey():
    typical = {"prevalence": 0.125, "art_coverage": 0.625, "recent_infected": 0.03125}
    rows = [
        (indicator, "S", area, sex, age, 40.5, 50, estimate + i / 64)
        for (indicator, estimate), (i, area), sex, age in product(
            typical.items(), enumerate(DISTRICTS), SEXES, AGE_GROUPS[3:10]
        )
    ]
    columns = ["indicator", "survey_id", "area_id", "sex", "age_group", "n_eff_kish", "n_observations", "estimate"]
    return pd.DataFrame(rows, columns=columns)


def art_rows(*rows):
    """From (area, quarter, count), for adults of both sexes."""
    frame = pd.DataFrame(rows, columns=["area_id", "calendar_quarter", "art_current"])
    return frame.assign(sex="both", age_group="Y015_999")


def art():
    return art_rows(*((area, "CY2016Q4", 1234 * (1 + i)) for i, area in enumerate(DISTRICTS)))


def art_like_spectrums():
    """Counts whose total agrees with Spectrum's, as those of `art` do not."""
    return art().assign(art_current=[2000, 4000, 6000, 8000])


def anc():
    rows = [(area, "Y015_049", year, 60, 50, 1200, 70, 15) for area, year in product(DISTRICTS, [2015, 2016])]
    counts = ["anc_known_pos", "anc_already_art", "anc_tested", "anc_tested_pos", "anc_known_neg"]
    return pd.DataFrame(rows, columns=["area_id", "age_group", "year", *counts])


def spectrum(region=0):
    frame = pd.DataFrame(product([2015, 2016, 2017], SEXES, range(81)), columns=["year", "sex", "age"])
    fertile = (frame["sex"] == "female") & frame["age"].between(15, 49)
    hivpop = 200.0 + frame["age"]
    return frame.assign(
        spectrum_region_code=region,
        quarter=2,
        totpop=2100.25,
        hivpop=hivpop,
        artpop=hivpop / 2,
        infections=8.0,
        asfr=np.where(fertile, 0.125, np.nan),
        pregprev=np.where(fertile, 0.0625, np.nan),
        pregartcov=np.where(fertile, 0.5, np.nan),
        artpop_dec31=hivpop * 0.625,
    )


TABLES = {"population": population, "survey": survey, "art": art, "anc": anc, "spectrum": spectrum}


def geojson(features):
    return json.dumps({"type": "FeatureCollection", "features": features}, ensure_ascii=False)


def write(folder, **changed):
    """Write the files. A changed input is a DataFrame, a list of features, bytes, a path or None."""
    files = {}
    for role, make in {"areas": areas, **TABLES}.items():
        content = changed[role] if role in changed else make()
        if isinstance(content, pd.DataFrame):
            content = content.to_csv(index=False).encode()
        if isinstance(content, list):
            content = geojson(content).encode()
        if isinstance(content, bytes):
            files[role] = folder / (f"{role}.geojson" if role == "areas" else f"{role}.csv")
            files[role].write_bytes(content)
        elif content is not None:
            files[role] = content
    return files


def write_case(folder, options=None, **changed):
    lines = ["[inputs]", *(f'{role} = "{path.name}"' for role, path in write(folder, **changed).items()), "[model]"]
    lines += [f"{name} = {json.dumps(value)}" for name, value in (OPTIONS | (options or {})).items()]
    (folder / "case.toml").write_text("\n".join(lines))
    return folder / "case.toml"


def read(folder, **changed):
    return naomi.read_inputs(**write(folder, **changed))


def prepare(folder, options=None, **changed):
    return naomi.Prepare(**OPTIONS | (options or {})).fit_transform(read(folder, **changed))


def refusal(folder, options=None, **changed):
    """The message with which the changed case is refused."""
    with pytest.raises(naomi.InputError) as caught:
        prepare(folder, options, **changed)
    return str(caught.value)


def edited(frame, row, **values):
    """A copy with some cells changed. `row` is the line in the file, where the header is line 1."""
    frame = frame.astype(object)
    for column, value in values.items():
        frame.loc[row - 2, column] = value
    return frame


def usage(tables, role):
    rows = tables["row_usage"].query("file == @role")
    return dict(zip(rows["status"], rows["rows"], strict=True))


def assert_mentions(message, *parts):
    assert [part for part in parts if part not in message] == [], message


def assert_same_tables(actual, expected, ignore=()):
    assert actual.keys() == expected.keys()
    for name in expected.keys() - set(ignore):
        pd.testing.assert_frame_equal(actual[name], expected[name], rtol=1e-12, atol=1e-14, obj=name)
