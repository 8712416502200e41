"""The steps of preparation, in order. A step runs whenever what it needs is sound, so that all problems show."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from naomi.inputs.options import NO_YEAR, Options
from naomi.inputs.problems import Problems, listed
from naomi.inputs.quarters import quarter_code, quarter_year
from naomi.prepare.adjusted_art import settle_adjustments
from naomi.prepare.anc import anc_tables, anc_years, check_anc_year, full_anc_tables
from naomi.prepare.art import adjust_as_spectrum, art_tables
from naomi.prepare.doubts import doubts_at_each_time
from naomi.prepare.effects import effects_table
from naomi.prepare.finer_ages import sum_finer_ages
from naomi.prepare.geography import Geography
from naomi.prepare.ledger import Ledger
from naomi.prepare.population import calibrate, interpolate_population, require_whole_regions, rest_of_regions
from naomi.prepare.projection import projection_tables
from naomi.prepare.reported import reported_table
from naomi.prepare.spectrum import Spectrum
from naomi.prepare.strata import strata_table
from naomi.prepare.surveys import check_survey_options, survey_list, survey_tables
from naomi.prepare.targets import check_awareness, target_tables
from naomi.prepare.times import at

_FULL_SWITCHES = [
    *["artattend_t2", "anchor_home_district", "rho_paed_15to49f_ratio", "rho_paed_x_term", "alpha_xst_term"],
    *["adjust_area_growth", "output_aware_plhiv"],
]


class Assembly:
    """Prepares `frames`, which lacks any input that was not given or could not be read."""

    def __init__(
        self, frames: Mapping[str, pd.DataFrame], sources: Mapping[str, str], options: Options, problems: Problems
    ) -> None:
        self.frames, self.options, self.problems = frames, options, problems
        self.sources = {role: sources.get(role, f"the {role} table") for role in frames}
        names = dict(frames["areas"][["area_id", "area_name"]].to_numpy()) if "areas" in frames else {}
        self.ledgers = {role: Ledger(role, self.sources[role], frame, names) for role, frame in frames.items()}
        self.times = options.times
        self.anc_year = quarter_year(self.times.get(1, 0)) if options.anc_year is None else options.anc_year
        self.anc_years = anc_years(options, self.anc_year, "anc" in frames)
        self.n_adjusted_art = 0
        self.tables: dict[str, pd.DataFrame] = {}
        self.finished: set[str] = set()
        self.doubts: list[str] = []
        self.unread = sources.keys() - frames.keys() if problems else set()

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
            with self.problems.gather():
                self._strata(geography)
        self.problems.raise_any()
        assert geography is not None
        return self.tables | self._summaries(geography)

    def usage(self) -> pd.DataFrame:
        """How the rows were used, for each input whose step ran to its end."""
        rows = [row for role, ledger in self.ledgers.items() if role in self.finished for row in ledger.usage()]
        return pd.DataFrame(rows, columns=["file", "status", "rows"])

    def warnings(self) -> list[str]:
        messages = list(dict.fromkeys(message for ledger in self.ledgers.values() for message in ledger.warnings))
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
        ledger = self.ledgers.get("anc")
        if not self._sound("anc_year") or not (self.times or self.options.anc_year is not None):
            return
        if not self.options.is_full:
            if ledger is not None:
                check_anc_year(ledger, self.anc_year)
            if geography is not None:
                self.tables |= anc_tables(ledger, geography, self.anc_year)
                self.finished.add("anc")
        elif geography is not None and self._sound(*self.anc_years) and "anc" not in self.unread:
            self.tables |= full_anc_tables(ledger, geography, self.options, self.anc_years)
            self.finished.add("anc")

    def _flows_and_art(self, geography: Geography) -> None:
        self.tables |= geography.tables(self.options)
        flows, ledger = self.tables["attendance"], self.ledgers.get("art")
        if self.options.is_full:
            flows["away"] = (flows["reside_area_id"] != flows["attend_area_id"]).astype(float)
            # The file's own adjusted counts already hold Spectrum's factor.
            if ledger is not None and "spectrum" in self.frames and not self.options.use_adjusted_art:
                self.n_adjusted_art = adjust_as_spectrum(ledger, self.frames["spectrum"], geography)
        if self.times and "art" not in self.unread:
            self.tables |= art_tables(ledger, geography, self.options, flows)
            self.finished.add("art")

    def _strata(self, geography: Geography) -> None:
        options, how = self.options, self.options.spectrum_population_calibration
        if self._sound("spectrum_population_calibration"):
            with self.problems.gather():
                require_whole_regions(geography, how)
        raw, spectrum = self._population(geography), self._spectrum(geography)
        if raw is None or spectrum is None:
            return
        totals = [own["totpop"][spectrum.region_of] for own in spectrum.totals]
        ledger = self.ledgers["population"]
        population = np.array([calibrate(*pair, geography, how, ledger) for pair in zip(raw, totals, strict=True)])
        if options.is_full:
            self.tables |= projection_tables(spectrum, population, options.adjust_area_growth, self.ledgers["spectrum"])
            self.tables |= target_tables(spectrum, raw, self.frames["spectrum"].attrs.get("region_names", {}))
        if not self.problems:
            follow = options.rho_paed_15to49f_ratio
            self.tables["strata"] = strata_table(geography.ids, population, spectrum.values, self.tables, follow)
            self.doubts = doubts_at_each_time(
                self.tables, geography, self.ledgers, options, self.anc_years, raw, totals
            )

    def _population(self, geography: Geography) -> np.ndarray | None:
        if "population" in self.frames and self.times:
            with self.problems.gather():
                population = interpolate_population(self.ledgers["population"], geography, list(self.times.values()))
                self.finished.add("population")
                return population
        return None

    def _spectrum(self, geography: Geography) -> Spectrum | None:
        if "spectrum" in self.frames and self.times:
            with self.problems.gather():
                spectrum = Spectrum(self.ledgers["spectrum"], geography, self.times)
                self.finished.add("spectrum")
                if self.options.is_full and self.options.output_aware_plhiv and self._sound("output_aware_plhiv"):
                    check_awareness(spectrum, self.ledgers["spectrum"])
                return spectrum
        return None

    def _summaries(self, geography: Geography) -> dict[str, pd.DataFrame]:
        districts = geography.districts[["area_id", "area_name", "spectrum_region_code"]]
        return {
            "settings": pd.DataFrame([self._settings(geography)]),
            "districts": districts.astype({"spectrum_region_code": int}),
            "effects": effects_table(self.tables),
            "surveys": survey_list(self.ledgers["survey"], self.options),
            "reported": reported_table(self.ledgers, geography, self.options),
            "row_usage": self.usage(),
            "warnings": pd.DataFrame({"message": pd.Series(self.warnings() + self.doubts, dtype=str)}),
        }

    def _settings(self, geography: Geography) -> dict[str, object]:
        options = self.options
        settings: dict[str, object] = {
            **{at("calendar_quarter", time): quarter_code(index) for time, index in self.times.items()},
            "area_level": geography.level,
            "anc_year": self.anc_year,
            "artattend": options.artattend,
            "spectrum_version": ", ".join(self.frames["spectrum"].attrs.get("spectrum_versions", [])),
        }
        if options.is_full:
            left_out = rest_of_regions(geography)
            settings |= {name: getattr(options, name) for name in [*_FULL_SWITCHES, "spectrum_population_calibration"]}
            settings |= {option: np.nan if year == NO_YEAR else year for option, year in self.anc_years.items()}
            settings["psnu_level"] = np.nan if options.psnu_level is None else options.psnu_level
            settings["rest_of_regions"] = listed(left_out, 3) if len(left_out) else ""
            settings["n_adjusted_art"] = self.n_adjusted_art
        return settings
