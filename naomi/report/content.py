"""What the page's script draws. Areas, districts and groups are referred to by their positions."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from naomi.inputs.ages import AGE_GROUPS, age_label
from naomi.inputs.quarters import quarter_index
from naomi.inputs.thresholds import ALWAYS_WRITTEN
from naomi.outputs.verdict.agreement import Agreement
from naomi.report.about import level_labels, time_label
from naomi.report.figures import ESTIMATE, GROUPS, RATES, Figures, Moment, cube
from naomi.report.geometry import map_shapes
from naomi.report.language import Language
from naomi.report.packing import ALPHABET, LOWEST_POWER, pack
from naomi.report.phrases import INDICATORS, SEXES, marked
from naomi.report.surveys import compare_surveys

# How many of `ESTIMATE` the charts by age need. These are most of a large country's page.
_BY_AGE = {
    **{"prevalence": 3, "art_coverage": 3, "incidence": 3, "plhiv": 3},
    **{"population": 1, "art_current_residents": 1, "unaware_plhiv_num": 1, "infections": 1},
}
_FLOW_COLUMNS = ["artnum_mean", "artnum_lower", "artnum_upper", "prop_residents_mean", "prop_attendees_mean"]


def page_data(figures: Figures, agreements: list[Agreement], language: Language) -> dict[str, object]:
    results, ids = figures.results, pd.Index(figures.areas["area_id"])
    districts = pd.Index(results.tables["districts"]["area_id"])
    outlines = results.boundaries.set_index("area_id")["geometry"].loc[districts].to_numpy()
    return {
        "language": {"code": language.code, **language.symbols()},
        "packing": {"alphabet": ALPHABET, "lowestPower": LOWEST_POWER},
        "indicators": {name: language.translate(label) for name, label in INDICATORS.items()},
        "rates": RATES,
        "sexes": {sex: language.translate(label) for sex, label in SEXES.items()},
        "ages": [{"code": code, "label": age_label(code)} for code in AGE_GROUPS],
        "groups": [{"sex": one.sex, "age": one.age_group, "label": language.translate(one.label)} for one in GROUPS],
        "areas": _area_tree(figures.areas, language),
        "districts": ids.get_indexer(districts).tolist(),
        "map": map_shapes(outlines),
        "times": [_time(moment, figures, districts, language) for moment in figures.moments],
        "present": figures.present.time - 1,
        "thresholds": figures.thresholds,
        "caseThresholds": _case_thresholds(results.info.get("thresholds") or {}),
        "isAwarenessRough": any(check["key"] == "awareness_by_age" for check in results.info["assessment"]["checks"]),
        "surveys": [
            {"id": one.survey, "indicator": one.indicator, "ages": pack(one.ages, 3), "adults": pack(one.adults, 3)}
            for one in compare_surveys(figures)
        ],
        "sources": [_source(source, ids) for source in agreements],
    }


def why_no_flows(tables: Mapping[str, pd.DataFrame]) -> str:
    """The reason for showing no ART flows, or nothing if there are some to show."""
    if not tables["settings"]["artattend"].iloc[0]:
        return marked(
            "This fit takes everyone to be treated in their home district, because the option artattend is off."
        )
    if tables["neighbours"].empty:
        return marked(
            "No district in this fit has a neighbour, so everyone is taken to be treated in their home district."
        )
    if tables["art"].empty and not len(tables.get("art_t2", ())):
        return marked("No ART counts were used, so the data say nothing about where people are treated.")
    return ""


def _area_tree(areas: pd.DataFrame, language: Language) -> list[dict[str, object]]:
    return [
        {
            "id": area.area_id,
            "name": area.area_name,
            "level": level,
            "parent": area.parent if area.parent >= 0 else None,
        }
        for area, level in zip(areas.itertuples(), level_labels(areas, language), strict=True)
    ]


def _case_thresholds(written: Mapping[str, list[float]]) -> dict[str, list[float]]:
    return {name: [one for one in own if one not in ALWAYS_WRITTEN[name]] for name, own in written.items()}


def _time(moment: Moment, figures: Figures, districts: pd.Index, language: Language) -> dict[str, object]:
    flows = figures.results.art_attendance
    if "calendar_quarter" in flows:
        flows = flows[flows["calendar_quarter"] == moment.quarter]
    return {
        "code": moment.quarter,
        "label": language.format_field(moment.quarter, "quarter"),
        "choice": time_label(moment, figures, language),
        "year": quarter_index(moment.quarter) / 4,
        "estimates": {name: pack(values, 4) for name, values in moment.estimates.items()},
        "ages": {name: pack(moment.ages[name][..., :n], 3) for name, n in _BY_AGE.items() if name in moment.ages},
        "chances": {name: pack(values, 3) for name, values in moment.chances.items()},
        "flows": _flows(flows, districts) if len(flows) and not why_no_flows(figures.results.tables) else None,
    }


def _flows(flows: pd.DataFrame, districts: pd.Index) -> dict[str, object]:
    at_home = flows["reside_area_id"].astype(str) == flows["attend_area_id"].astype(str)
    home = cube(flows[at_home], {"reside_area_id": districts}, _FLOW_COLUMNS[-2:])
    travel = flows[~at_home].sort_values("artnum_mean", ascending=False, kind="stable")
    ends = [districts.get_indexer(travel[end]) for end in ("reside_area_id", "attend_area_id")]
    return {"away": pack(1 - home, 4), "pairs": pack(np.column_stack([*ends, travel[_FLOW_COLUMNS]]), 4)}


def _source(source: Agreement, ids: pd.Index) -> dict[str, object]:
    points = source.points
    numbers = points[["observed", "data_lower", "data_upper", *ESTIMATE, "apart"]].to_numpy(float)
    who, groups = pd.factorize(points["sex"].astype(str) + " " + points["age_group"].astype(str))
    return {
        "name": source.source,
        "isCount": source.is_count,
        "groups": [group.split(" ") for group in groups],
        "points": pack(np.column_stack([ids.get_indexer(points["area_id"]), who, numbers]), 4),
    }
