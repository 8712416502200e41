"""Put the page together."""

import base64
import hashlib
import json
import re
from dataclasses import replace
from functools import cache
from importlib import resources

import jinja2
import pandas as pd
from markupsafe import Markup

from naomi.inputs.ages import age_label
from naomi.outputs.results import Results
from naomi.outputs.verdict.agreement import Agreement, compare_with_data
from naomi.outputs.verdict.sentences import in_words
from naomi.report import about
from naomi.report.content import page_data, why_no_flows
from naomi.report.figures import ADULTS, ALL_AGES, GROUPS, Figures, main_figures
from naomi.report.language import Language
from naomi.report.phrases import INDICATORS, ROLES, SEXES

SCRIPTS = [
    *["text.js", "data.js", "dom.js", "downloads.js", "axes.js", "headlines.js", "maps.js", "ranking.js", "targets.js"],
    *["trend.js", "ages.js", "flows.js", "table.js", "surveys.js", "main.js"],
]
# A phrase of the script. It is replaced by its translation, so that the page carries no catalogue.
SCRIPT_PHRASE = re.compile(r'\b_\(\s*("(?:[^"\\]|\\.)*"),?\s*\)')
_HEADLINES = [
    ("plhiv", "prevalence"),
    ("aware_plhiv_num", "aware_plhiv_prop"),
    ("art_current_residents", "art_coverage"),
    ("untreated_plhiv_num", "unaware_plhiv_num"),
    ("infections", "incidence"),
]
_AMONG_ADULTS = ("prevalence", "incidence")
_MOST_HEADLINE_AREAS, _MOST_CONCERNS_AT_THE_TOP = 6, 4


def render_report(results: Results, areas: pd.DataFrame | None = None, language: str = "en") -> str:
    """Make the report of a fit: one HTML page that needs no other file and no network.

    Parameters
    ----------
    results : Results
        The summaries of the fit.
    areas : DataFrame, optional
        ``Inputs.areas``, for the districts' boundaries. The default is ``results.boundaries``.
    language : {"en", "fr", "pt"}, default="en"
        The language of its words and numbers.

    Returns
    -------
    str
        The page, to be saved as UTF-8.
    """
    results = results if areas is None else replace(results, boundaries=areas)
    return render_page(main_figures(results), Language(language))


def render_page(figures: Figures, language: Language) -> str:
    results, info = figures.results, figures.results.info
    agreements = compare_with_data(results.fitted)
    largest = figures.areas.index[figures.areas["parent"] < 0][:_MOST_HEADLINE_AREAS].tolist()
    usual = {name: ADULTS if name in _AMONG_ADULTS else ALL_AGES for name in INDICATORS}
    script, chart_style = _script(language), asset("charts.css")
    return template(language.code).render(
        figures=figures,
        language=language,
        about=about,
        info=info,
        verdict=in_words(info["assessment"], language),
        roles=ROLES,
        headlines=_HEADLINES,
        most_concerns=_MOST_CONCERNS_AT_THE_TOP,
        usual=usual,
        no_flows=why_no_flows(results.tables),
        sources=[(source, _points_apart(source, figures, language)) for source in agreements],
        data=page_data(figures, agreements, language) | {"usualGroups": usual, "largest": largest},
        style=Markup(asset("report.css")),
        chart_style=Markup(chart_style),
        script=Markup(script),
        # The page's security policy lets only the script with this digest run.
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )


def asset(name: str) -> str:
    return (resources.files("naomi.report") / "assets" / name).read_text(encoding="utf-8")


def _script(language: Language) -> str:
    def translated(match: re.Match[str]) -> str:
        return json.dumps(language.translate(json.loads(match[1])), ensure_ascii=False).replace("<", "\\u003c")

    return SCRIPT_PHRASE.sub(translated, "\n".join(map(asset, SCRIPTS)))


def _points_apart(source: Agreement, figures: Figures, language: Language) -> list[str]:
    def who(sex: str, age_group: str) -> list[str]:
        ages = language.translate(GROUPS[ALL_AGES].label) if age_group == "Y000_999" else age_label(age_group)
        return [language.translate(SEXES[sex]), ages] if sex in SEXES else [ages]

    if not source.n_apart:
        return []
    names = dict(zip(figures.areas["area_id"].tolist(), figures.areas["area_name"].tolist(), strict=True))
    return [
        ", ".join([names.get(row.area_id, row.area_id), *(who(row.sex, row.age_group) if row.sex else [])])
        for row in source.points[source.points["apart"]].itertuples()
    ]


@cache
def template(code: str) -> jinja2.Template:
    language = Language(code)
    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(asset), autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    environment.filters["shown_as"] = language.format_field
    environment.globals["_"] = language.fill
    return environment.get_template("report.html")
