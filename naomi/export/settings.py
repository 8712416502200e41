"""The zip's record of the options, the inputs and the software."""

import json
from collections.abc import Mapping

import pandas as pd

from naomi.inputs.calibration import COUNTS, parse_calibration
from naomi.inputs.problems import Problems
from naomi.outputs.results import Results
from naomi.prepare.times import Tables, at, is_on, quarters

_R_ROLES = {"areas": "shape", "spectrum": "pjnz", "art": "art_number", "anc": "anc_testing"}


def files(results: Results) -> dict[str, pd.DataFrame | str]:
    info, tables = results.info, results.tables
    population = {"spectrum_population_calibration": tables["settings"]["spectrum_population_calibration"].iloc[0]}
    none = parse_calibration({f"spectrum_{count}_calibration_level": "none" for count in COUNTS}, Problems()).options
    given = {"calendar_quarter_t1" if key == "calendar_quarter" else key: x for key, x in info["case"]["model"].items()}
    inputs = [(_R_ROLES.get(role, role), file["name"], file["md5"], "") for role, file in info["inputs"].items()]
    packages = [(name, version, "Python") for name, version in info["versions"].items()]
    return {
        "fit/model_options.yml": _yaml(_model_options(tables)),
        "fit/data_options.yml": _yaml(_data_options(tables)),
        "fit/calibration_options.yml": _yaml(population | (info["calibration"] or none)),
        "info/options.yml": _yaml(given),
        "info/calibration_options.yml": _yaml(info["case"]["calibration"]),
        "info/inputs.csv": pd.DataFrame(inputs, columns=["role", "filename", "md5sum", "resource_url"]),
        "info/packages.csv": pd.DataFrame(packages, columns=["name", "version", "type"]),
    }


def _model_options(tables: Tables) -> dict[str, object]:
    areas, [settings] = tables["areas"], tables["settings"].to_dict("records")
    return {
        "area_scope": areas["area_id"][~areas["parent_area_id"].isin(areas["area_id"])].tolist(),
        "area_level": settings["area_level"],
        **{f"calendar_quarter_t{time}": code for time, code in quarters(tables).items()},
        **{name: is_on(tables, name) for name in ("artattend", "artattend_t2", "anchor_home_district")},
        "psnu_level": _whole(settings["psnu_level"]),
    }


def _data_options(tables: Tables) -> dict[str, object]:
    surveys, codes, settings = tables["surveys"], quarters(tables), tables["settings"].iloc[0]
    prevalence, coverage = (surveys[surveys["indicator"] == name] for name in ("prevalence", "art_coverage"))

    def dates(rows: pd.DataFrame) -> list[str | None]:
        return [code or None for code in rows["calendar_quarter"]]

    return {
        "prev_survey_ids": prevalence["survey_id"][prevalence["chosen"]].tolist(),
        "artcov_survey_ids": coverage["survey_id"][coverage["chosen"]].tolist(),
        "prev_survey_quarters": dates(prevalence[prevalence["chosen"]]),
        "artcov_survey_quarters": dates(coverage[coverage["chosen"]]),
        "prev_survey_available": prevalence["survey_id"].tolist(),
        "prev_survey_available_quarters": dates(prevalence),
        "artcov_survey_available": coverage["survey_id"].tolist(),
        **{f"artnum_calendar_quarter_t{t}": codes[t] if len(tables[at("art", t)]) else None for t in (1, 2)},
        **{f"anc_prev_year_t{time}": _whole(settings[f"anc_prevalence_year{time}"]) for time in (1, 2)},
    }


def _whole(value: float) -> int | None:
    return None if pd.isna(value) else int(value)


def _yaml(values: Mapping[str, object]) -> str:
    """JSON's scalars and lists are YAML too. A list of one item is written as that item, as R writes a vector."""
    items = {key: x[0] if isinstance(x, list) and len(x) == 1 else x for key, x in values.items()}
    return "".join(f"{key}: {json.dumps(value, ensure_ascii=False)}\n" for key, value in items.items()) or "{}\n"
