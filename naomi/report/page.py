"""Put the page together."""

import base64
import hashlib
from dataclasses import replace
from importlib import resources

import jinja2
import pandas as pd
from markupsafe import Markup

from naomi.inputs.quarters import quarter_label
from naomi.inputs.thresholds import ALWAYS_WRITTEN
from naomi.outputs.frames import at_thresholds
from naomi.outputs.results import Results
from naomi.outputs.verdict.agreement import compare_with_data
from naomi.outputs.verdict.sentences import ENGLISH, in_words
from naomi.outputs.wording import plural
from naomi.prepare.times import is_full, present_quarter, quarters
from naomi.report.content import headlines, page_data, why_no_flows

_SCRIPTS = ["common.js", "maps.js", "charts.js", "table.js"]
_MOST_NAMES_IN_TITLE = 3


def render_report(results: Results, areas: pd.DataFrame | None = None) -> str:
    """Make the report of a fit: one HTML page that needs no other file and no network.

    Parameters
    ----------
    results : Results
        The summaries of the fit.
    areas : DataFrame, optional
        ``Inputs.areas``, for the districts' boundaries. The default is ``results.boundaries``.

    Returns
    -------
    str
        The page, to be saved as UTF-8.
    """
    results, areas = _at_present(results), results.boundaries if areas is None else areas
    agreements = compare_with_data(results.fitted)
    data = page_data(results, areas, agreements)
    largest = headlines(results)
    script = "\n".join(map(_asset, _SCRIPTS))
    return _template().render(
        place=_place([area["name"] for area in largest]),
        quarter=results.indicators["quarter_label"].iloc[0],
        times=[quarter_label(code) for code in quarters(results.tables).values()],
        is_calibrated=bool(results.info.get("calibration")),
        n_districts=len(results.tables["districts"]),
        n_draws=len(results.draws),
        verdict=in_words(results.info["assessment"]),
        totals=results.info["national_totals"],
        headlines=largest,
        has_specks=any(district["speck"] is not None for district in data["map"]["districts"]),
        no_flows=why_no_flows(results.tables),
        agreements=agreements,
        row_usage=results.tables["row_usage"].to_dict("records"),
        data=data,
        style=Markup(_asset("report.css")),
        script=Markup(script),
        # The page's security policy lets only the script with this digest run.
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )


def _at_present(results: Results) -> Results:
    """The rows that the page shows: those of the current estimates, and of the two usual thresholds."""
    exceedance = at_thresholds(results.exceedance, ALWAYS_WRITTEN)
    tables = {"indicators": results.indicators, "exceedance": exceedance, "art_attendance": results.art_attendance}
    if is_full(results.tables):
        quarter = present_quarter(results.tables)
        tables = {name: table[table["calendar_quarter"] == quarter] for name, table in tables.items()}
    return replace(results, **tables)


def _place(names: list[str]) -> str:
    if len(names) <= _MOST_NAMES_IN_TITLE:
        return ", ".join(names)
    return f"{names[0]} and {len(names) - 1} other areas"


def _template() -> jinja2.Template:
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    environment.filters["plural"] = plural
    environment.filters["shown_as"] = ENGLISH.format_field
    return environment.from_string(_asset("report.html"))


def _asset(name: str) -> str:
    return (resources.files("naomi.report") / "assets" / name).read_text(encoding="utf-8")
