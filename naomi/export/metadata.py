"""The zip's tables of areas, ages, times and indicators, and the labels that it adds to the results."""

import json

import numpy as np
import pandas as pd
import shapely

from naomi.inputs.ages import OPEN_ENDED, OUTPUT_AGE_GROUPS, age_range
from naomi.inputs.quarters import quarter_index, quarter_label
from naomi.outputs.definitions import LABELS, SORT_ORDER, age_group_label, indicator_names, is_anc
from naomi.outputs.results import Results
from naomi.prepare.targets import UNDER_FIVE
from naomi.prepare.times import Tables, quarters

_AREA_COLUMNS = [
    *["area_level", "area_level_label", "area_id", "area_name", "parent_area_id", "spectrum_region_code"],
    *["area_sort_order", "center_x", "center_y", "geometry"],
]
_DESCRIPTIONS = {
    "population": "Residents",
    "prevalence": "Share of residents who live with HIV",
    "plhiv": "Residents living with HIV",
    "art_coverage": "Share of residents with HIV who are on ART",
    "art_current_residents": "Residents on ART, wherever they attend",
    "art_current": "People who receive ART in the area, wherever they live",
    "untreated_plhiv_num": "Residents with HIV who are not on ART",
    "aware_plhiv_prop": "Share of residents with HIV who know their status",
    "unaware_plhiv_num": "Residents with HIV who do not know their status",
    "aware_plhiv_num": "Residents with HIV who know their status",
    "plhiv_attend": "People with HIV who would attend the area's clinics",
    "untreated_plhiv_attend": "People with HIV who would attend the area's clinics, and are not on ART",
    "aware_plhiv_attend": "People with HIV who would attend the area's clinics, and know their status",
    "unaware_plhiv_attend": "People with HIV who would attend the area's clinics, and do not know their status",
    "incidence": "New infections a year for each resident without HIV",
    "infections": "New infections a year",
    "anc_prevalence": "Share of antenatal clients who live with HIV",
    "anc_art_coverage": "Share of antenatal clients with HIV who were on ART before their first visit",
    "anc_clients": "Women who start antenatal care in a year",
    "anc_plhiv": "Antenatal clients with HIV",
    "anc_already_art": "Antenatal clients who were on ART before their first visit",
    "anc_art_new": "Antenatal clients with HIV who were not yet on ART",
    "anc_known_pos": "Antenatal clients known to have HIV, taken as those already on ART",
    "anc_tested_pos": "Antenatal clients who test positive, taken as those with HIV not yet on ART",
    "anc_tested_neg": "Antenatal clients without HIV",
}
# The R package's name for each quantity in its model, where that is not the indicator's own.
_PARAMETERS = {
    **{"prevalence": "rho", "art_coverage": "alpha", "incidence": "lambda"},
    **{"art_current_residents": "artnum", "art_current": "artattend"},
    **{"anc_prevalence": "anc_rho", "anc_art_coverage": "anc_alpha"},
}


def areas(results: Results) -> pd.DataFrame:
    """The rows of ``meta_area.csv``, with their `geometry`. What the map left out is filled in."""
    table = results.boundaries.reindex(columns=_AREA_COLUMNS)
    centres = shapely.point_on_surface(table["geometry"].to_numpy())
    derived = {
        "area_sort_order": np.arange(len(table)) + 1,
        "center_x": shapely.get_x(centres),
        "center_y": shapely.get_y(centres),
    }
    table = table.fillna({name: pd.Series(values, table.index) for name, values in derived.items()})
    return table.assign(parent_area_id=table["parent_area_id"].where(table["parent_area_id"] != ""))


def boundaries(areas: pd.DataFrame) -> str:
    properties = areas.drop(columns="geometry").assign(name=areas["area_id"]).convert_dtypes()
    records = json.loads(properties.to_json(orient="records", double_precision=12))
    shapes = shapely.to_geojson(shapely.orient_polygons(areas["geometry"].to_numpy()))
    features = (
        f'{{"type": "Feature", "properties": {json.dumps(record)}, "geometry": {shape or "null"}}}'
        for record, shape in zip(records, shapes, strict=True)
    )
    return '{"type": "FeatureCollection", "features": [\n' + ",\n".join(features) + "\n]}\n"


def age_groups() -> pd.DataFrame:
    rows = []
    for order, code in enumerate([*OUTPUT_AGE_GROUPS, *UNDER_FIVE], 1):
        first, last = age_range(code)
        rows.append((code, age_group_label(code), first, "Inf" if last == OPEN_ENDED else last - first + 1, order))
    return pd.DataFrame(rows, columns=[f"age_group{end}" for end in ("", "_label", "_start", "_span", "_sort_order")])


def periods(tables: Tables) -> pd.DataFrame:
    rows = [(code, quarter_index(code) - 4 * 1900, quarter_label(code)) for code in quarters(tables).values()]
    return pd.DataFrame(rows, columns=["calendar_quarter", "quarter_id", "quarter_label"])


def indicators(tables: Tables) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "indicator": name,
            "indicator_label": LABELS[name],
            "description": _DESCRIPTIONS[name],
            "parameter": f"{_PARAMETERS.get(name, name)}_out",
            "indicator_sort_order": SORT_ORDER[name],
            "anc_indicator": "TRUE" if is_anc(name) else "FALSE",
            "format": "",
            "scale": "",
        }
        for name in indicator_names(tables, 1)
    )


def labelled_flows(flows: pd.DataFrame, areas: pd.DataFrame) -> pd.DataFrame:
    names = areas.set_index("area_id")["area_name"]
    labels: dict[str, pd.Series | str] = {}
    for end in "reside", "attend":
        labels |= {f"{end}_area_id": flows[f"{end}_area_id"], f"{end}_area_name": flows[f"{end}_area_id"].map(names)}
    labels |= {"sex": "both", "age_group": "Y000_999", "age_group_label": age_group_label("Y000_999")}
    quarter = flows["calendar_quarter"]
    labels |= {"calendar_quarter": quarter, "quarter_label": quarter.map(quarter_label)}
    return pd.DataFrame(labels).join(flows.drop(columns=list(labels), errors="ignore"))


def labelled_data(rows: pd.DataFrame, areas: pd.DataFrame) -> pd.DataFrame:
    described = areas[["area_id", "area_name", "area_level", "area_level_label", "parent_area_id"]]
    return rows.assign(year=rows["calendar_quarter"].str[2:6].astype(int)).merge(described, on="area_id", how="left")
