"""A whole made-up country, in memory and as files."""

import json
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely

from elgm import Model
from naomi.inputs.reading import Inputs, read_inputs
from naomi.model import FullModel, SimplifiedModel
from naomi.outputs.csv_files import write_csv
from naomi.prepare.times import Tables
from naomi.prepare.transformer import Prepare
from naomi.simulate.epidemic import LATER_QUARTERS, LATER_YEAR, QUARTER, YEAR, simulate_population, simulate_spectrum
from naomi.simulate.geography import COUNTRY_ID, DISTRICT_LEVEL, simulate_areas
from naomi.simulate.observations import SURVEY_ID, Truth, observe, observe_later, plan_later, plan_observations
from naomi.simulate.truth import later_parameters, plausible_parameters, true_indicators

_SURVEY_OPTIONS = {
    "prevalence": "survey_prevalence",
    "art_coverage": "survey_art_coverage",
    "recent_infected": "survey_recently_infected",
}


@dataclass(frozen=True)
class Country:
    """A made-up country.

    Attributes
    ----------
    areas : DataFrame
        The features of the areas file.
    files : dict of DataFrame
        The other five inputs, by their role.
    options : dict
        The arguments of `Prepare`.
    parameters : Series
        The true parameters.
    indicators : DataFrame
        The true ``value`` for each ``area_id, indicator, sex, age_group``, and for the full model each quarter.
    full : Country, optional
        The same country and files, with the options and the true values of the full model.
    """

    areas: pd.DataFrame
    files: dict[str, pd.DataFrame]
    options: dict[str, Any]
    parameters: pd.Series
    indicators: pd.DataFrame
    full: "Country | None" = None

    def read_inputs(self) -> Inputs:
        """The inputs, as if read from the country's files."""
        return _as_inputs(self.areas, self.files)


def simulate_country(
    n_districts: int,
    seed: int,
    choose_parameters: Callable[[Tables, np.random.Generator], pd.Series] = plausible_parameters,
    *,
    later_years: bool = False,
) -> Country:
    """Make a country whose data follow the model's likelihood.

    Parameters
    ----------
    n_districts : int
        At least 1.
    seed : int
        Decides everything.
    choose_parameters : callable
        ``choose_parameters(tables, rng)`` returns the true parameters by name. It sees the prepared tables, with
        their sample sizes but no findings.
    later_years : bool
        Whether to add the clinics' data of a later year, and `Country.full`. The earlier data stay the same.
    """
    rng = np.random.default_rng(seed)
    areas = simulate_areas(n_districts, rng)
    population = simulate_population(areas[areas["area_level"] == DISTRICT_LEVEL], rng)
    known = {"population": population, "spectrum": simulate_spectrum(population)}
    plan = plan_observations(**known, rng=rng)
    options = _options(plan["survey"])
    tables = Prepare(**options).fit_transform(_as_inputs(areas, known | plan))

    parameters = choose_parameters(tables, rng)
    truth = _evaluator(SimplifiedModel(), tables, parameters)
    country = Country(areas, known | observe(tables, truth, rng), options, parameters, true_indicators(tables, truth))
    return _with_later_years(country, rng) if later_years else country


def _with_later_years(country: Country, rng: np.random.Generator) -> Country:
    years = {f"anc_{name}_year2": LATER_YEAR for name in ("prevalence", "art_coverage", "clients")}
    options: dict[str, Any] = dict(country.options, **LATER_QUARTERS, **years, artattend_t2=True)
    tables = Prepare(**options).fit_transform(_as_inputs(country.areas, country.files | plan_later(country.files)))
    parameters = later_parameters(tables, country.parameters, rng)
    truth = _evaluator(FullModel(), tables, parameters)
    files = country.files | observe_later(country.files, tables, truth, rng)
    indicators = true_indicators(tables, truth)
    return replace(country, files=files, full=Country(country.areas, files, options, parameters, indicators))


def _evaluator(model: Model, tables: Tables, parameters: pd.Series) -> Truth:
    return cache(lambda name: model.evaluate(tables, parameters, name)[0])


def write_country(country: Country, folder: Path) -> None:
    """Write the six inputs, the case files and the true values into a folder that exists."""
    _write_areas(country.areas, folder / "areas.geojson")
    for role, table in country.files.items():
        write_csv(table, folder / f"{role}.csv")
    _write_case(country, folder, "")
    if country.full is not None:
        _write_case(country.full, folder, "_full")


def _write_case(country: Country, folder: Path, suffix: str) -> None:
    write_csv(country.parameters.rename_axis("name").reset_index(name="value"), folder / f"true_parameters{suffix}.csv")
    write_csv(country.indicators, folder / f"true_indicators{suffix}.csv")

    files = {"areas": "areas.geojson"} | {role: f"{role}.csv" for role in country.files}
    lines = ["# A made-up country from `naomi simulate`."]
    for section, settings in ("inputs", files), ("model", country.options):
        lines += ["", f"[{section}]", *(f"{name} = {json.dumps(value)}" for name, value in settings.items())]
    (folder / f"case{suffix}.toml").write_text("\n".join(lines) + "\n", encoding="utf-8")


def _options(survey: pd.DataFrame) -> dict[str, Any]:
    surveys = {_SURVEY_OPTIONS[indicator]: [SURVEY_ID] for indicator in survey["indicator"].unique()}
    place = {"area_scope": [COUNTRY_ID], "area_level": DISTRICT_LEVEL}
    return {**place, "calendar_quarter": QUARTER, **surveys, "anc_year": YEAR}


def _as_inputs(areas: pd.DataFrame, files: dict[str, pd.DataFrame]) -> Inputs:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "areas.geojson")
        _write_areas(areas, path)
        return read_inputs(areas=path, **files)


def _write_areas(areas: pd.DataFrame, path: Path) -> None:
    properties = json.loads(areas.drop(columns=["kind", "geometry"]).to_json(orient="records"))
    shapes = shapely.orient_polygons(areas["geometry"].to_numpy())
    features = [
        {"type": "Feature", "properties": described, "geometry": shapely.geometry.mapping(shape)}
        for described, shape in zip(properties, shapes, strict=True)
    ]
    document = {"type": "FeatureCollection", "features": features}
    path.write_text(json.dumps(document, separators=(",", ":")) + "\n", encoding="utf-8")
