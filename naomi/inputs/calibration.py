"""The case file's section [calibration]: which of Spectrum's totals the full model's results are brought to."""

from collections.abc import Mapping
from dataclasses import dataclass

import pandas as pd

from naomi.inputs.problems import Problems, choose_from, quoted

COUNTS = ("plhiv", "artnum", "aware", "infections")
# The first choice is the default.
_CHOICES = {
    **{
        f"spectrum_{count}_calibration_{kind}": choices
        for count in COUNTS
        for kind, choices in {
            "level": ("national", "subnational", "none"),
            "strat": ("sex_age_group", "age_group", "sex_age_coarse", "age_coarse"),
        }.items()
    },
    "calibrate_method": ("logistic", "proportional"),
}


@dataclass(frozen=True)
class Target:
    """The sums in which one count must agree with Spectrum."""

    level: str
    strat: str

    @property
    def by_sex(self) -> bool:
        return self.strat.startswith("sex_")

    @property
    def is_coarse(self) -> bool:
        return self.strat.endswith("_coarse")


@dataclass(frozen=True)
class Calibration:
    """All nine options, checked."""

    options: dict[str, str]

    @property
    def method(self) -> str:
        return self.options["calibrate_method"]

    @property
    def targets(self) -> dict[str, Target]:
        return {
            count: Target(*(self.options[f"spectrum_{count}_calibration_{kind}"] for kind in ("level", "strat")))
            for count in COUNTS
        }


def parse_calibration(given: Mapping[str, object], problems: Problems) -> Calibration:
    """An option that is absent or faulty has its default."""
    options = {name: choices[0] for name, choices in _CHOICES.items()}
    for name, value in given.items():
        if name == "spectrum_population_calibration":
            problems.append(f"Option {name} belongs under [model], as it changes the fit.")
        elif name not in _CHOICES:
            problems.append(f"There is no calibration option {quoted(name)}. {choose_from(name, _CHOICES)}")
        elif (choice := str(value).strip().lower()) in _CHOICES[name]:
            options[name] = choice
        else:
            problems.append(f"Option {name}: {quoted(value)} is not known. {choose_from(value, _CHOICES[name])}")
    return Calibration(options)


def check_calibration(calibration: Calibration, tables: Mapping[str, pd.DataFrame], problems: Problems) -> None:
    """Whether the prepared tables can be calibrated in that way."""
    if "spectrum_totals" not in tables:
        problems.append(
            "Only the full model is calibrated. Add calendar_quarter_t2 and calendar_quarter_t3 and fit it."
        )
        return
    settings = tables["settings"].iloc[0]
    levels = [
        f"spectrum_{count}_calibration_level"
        for count, target in calibration.targets.items()
        if target.level != "none" and (count != "aware" or settings["output_aware_plhiv"])
    ]
    if levels and settings["rest_of_regions"]:
        problems.append(
            f"Calibration would inflate the results for area_scope to those of its whole Spectrum region, which also "
            f'has {settings["rest_of_regions"]}. Under [calibration], set {", ".join(levels)} to "none"; or widen '
            "area_scope."
        )
