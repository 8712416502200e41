"""The steps of preparation, in order. A step runs whenever what it needs is sound, so that all problems show."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from naomi.inputs.options import Options
from naomi.inputs.problems import Problems
from naomi.inputs.quarters import quarter_index, quarter_year
from naomi.prepare.adjusted_art import settle_adjustments
from naomi.prepare.clinics import anc_tables, art_tables, check_anc_year
from naomi.prepare.finer_ages import sum_finer_ages
from naomi.prepare.geography import Geography
from naomi.prepare.ledger import Ledger
from naomi.prepare.plausibility import Moment, implausible_inputs
from naomi.prepare.population import calibrate, interpolate_population, require_whole_regions
from naomi.prepare.spectrum import spectrum_values
from naomi.prepare.strata import effects_table, strata_table
from naomi.prepare.surveys import check_survey_options, survey_tables


class Assembly:
    """Prepares `frames`, which lacks any input that was not given or could not be read."""

    def __init__(
        self, frames: Mapping[str, pd.DataFrame], sources: Mapping[str, str], options: Options, problems: Problems
    ) -> None:
        self.frames, self.options, self.problems = frames, options, problems
        self.sources = {role: sources.get(role, f"the {role} table") for role in frames}
        names = dict(frames["areas"][["area_id", "area_name"]].to_numpy()) if "areas" in frames else {}
        self.ledgers = {role: Ledger(role, self.sources[role], frame, names) for role, frame in frames.items()}
        self.time = quarter_index(options.calendar_quarter) if options.calendar_quarter else 0
        self.anc_year = quarter_year(self.time) if options.anc_year is None else options.anc_year
        self.tables: dict[str, pd.DataFrame] = {}
        self.finished: set[str] = set()
        self.doubts: list[str] = []

    def run(self) -> dict[str, pd.DataFrame]:
        """The model's tables. If there are problems, they are raised once every step has had its turn."""
        self._tidy_counts()
        geography = self._geography()
        for step in (self._survey, self._anc):
            with self.problems.gather():
                step(geography)
        if geography is not None:
            with self.problems.gather():
                self._flows_and_art(geography)
            self._strata(geography)
        self.problems.raise_any()
        assert geography is not None
        return self.tables | self._summaries(geography)

    def usage(self) -> pd.DataFrame:
        """How the rows were used, for each input whose step ran to its end."""
        rows = [row for role, ledger in self.ledgers.items() if role in self.finished for row in ledger.usage()]
        return pd.DataFrame(rows, columns=["file", "status", "rows"])

    def warnings(self) -> list[str]:
        messages = [message for ledger in self.ledgers.values() for message in ledger.warnings]
        if self.options.anc_year is not None and "anc" not in self.frames and not self.problems:
            messages.append("Option anc_year has no effect, as there is no anc input.")
        if self.options.use_adjusted_art and "art" not in self.frames and not self.problems:
            messages.append("Option use_adjusted_art has no effect, as there is no art input.")
        return messages

    def _sound(self, *options: str) -> bool:
        return self.options.faulty.isdisjoint(options)

    def _tidy_counts(self) -> None:
        if "art" in self.frames and self._sound("use_adjusted_art"):
            with self.problems.gather():
                settle_adjustments(self.ledgers["art"], self.options.use_adjusted_art)
        for role in self.frames.keys() & {"population", "art", "anc"}:
            sum_finer_ages(self.ledgers[role])

    def _geography(self) -> Geography | None:
        if "areas" in self.frames and self._sound("area_level", "area_scope"):
            with self.problems.gather():
                geography = Geography(self.frames["areas"], self.options, self.sources["areas"])
                ledger = self.ledgers["areas"]
                rows = ledger.keep(ledger.rows, geography.in_scope(ledger.rows["area_id"]), "area outside the scope")
                ledger.keep(rows, rows["area_id"].isin(list(geography.members)), "area smaller than a district")
                self.finished.add("areas")
                return geography
        return None

    def _survey(self, geography: Geography | None) -> None:
        if "survey" in self.frames:
            check_survey_options(self.ledgers["survey"], self.options)
            if geography is not None and self._sound("use_kish", "use_survey_aggregate"):
                self.tables |= survey_tables(self.ledgers["survey"], geography, self.options)
                self.finished.add("survey")

    def _anc(self, geography: Geography | None) -> None:
        if self._sound("anc_year") and (self.time or self.options.anc_year is not None):
            if "anc" in self.frames:
                check_anc_year(self.ledgers["anc"], self.anc_year)
            if geography is not None:
                self.tables |= anc_tables(self.ledgers.get("anc"), geography, self.anc_year)
                self.finished.add("anc")

    def _flows_and_art(self, geography: Geography) -> None:
        self.tables |= geography.tables(self.options)
        if self.time:
            self.tables |= art_tables(self.ledgers.get("art"), geography, self.time, self.tables["attendance"])
            self.finished.add("art")

    def _strata(self, geography: Geography) -> None:
        calibration = self.options.spectrum_population_calibration
        arrays: dict[str, Any] = {}
        if self._sound("spectrum_population_calibration"):
            with self.problems.gather():
                require_whole_regions(geography, calibration)
        for role, step in (("population", interpolate_population), ("spectrum", spectrum_values)):
            if role in self.frames and self.time:
                with self.problems.gather():
                    arrays[role] = step(self.ledgers[role], geography, self.time)
                    self.finished.add(role)
        if not self.problems:
            spectrum, ledger = arrays["spectrum"], self.ledgers["population"]
            population = calibrate(arrays["population"], spectrum["totpop"], geography, calibration, ledger)
            self.tables["strata"] = strata_table(geography.ids, population, spectrum, self.tables)
            moment = Moment(self.time, self.anc_year, self.tables, arrays["population"], spectrum["totpop"])
            self.doubts = implausible_inputs(moment, geography, self.ledgers, calibration)

    def _summaries(self, geography: Geography) -> dict[str, pd.DataFrame]:
        settings = {
            "calendar_quarter": self.options.calendar_quarter,
            "area_level": geography.level,
            "anc_year": self.anc_year,
            "artattend": self.options.artattend,
            "spectrum_version": ", ".join(self.frames["spectrum"].attrs.get("spectrum_versions", [])),
        }
        districts = geography.districts[["area_id", "area_name", "spectrum_region_code"]]
        messages = self.warnings() + self.doubts
        return {
            "settings": pd.DataFrame([settings]),
            "districts": districts.astype({"spectrum_region_code": int}),
            "effects": effects_table(self.tables),
            "row_usage": self.usage(),
            "warnings": pd.DataFrame({"message": pd.Series(messages, dtype=str)}),
        }
