"""Spectrum's totals by region, to which the full model's results are calibrated."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from naomi.inputs.ages import AGE_GROUPS
from naomi.inputs.problems import InputError, listed
from naomi.inputs.quarters import quarter_code
from naomi.prepare.cells import SEXES
from naomi.prepare.ledger import Ledger
from naomi.prepare.spectrum import Arrays, Spectrum

UNDER_FIVE = ("Y000_000", "Y001_004")
TARGETS = {
    "population": "totpop",
    "plhiv": "hivpop",
    "art_current": "on_art",
    "unaware": "unaware",
    "infections": "infections",
}


def target_tables(spectrum: Spectrum, raw_population: np.ndarray, names: Mapping[int, str]) -> dict[str, pd.DataFrame]:
    """`raw_population`, of shape (times, districts, 2, 17), is the population before its own calibration."""
    key: dict[str, Iterable] = {"time": list(spectrum.times), "spectrum_region_code": spectrum.regions}
    by_region = np.zeros((len(spectrum.regions), len(raw_population), *raw_population.shape[2:]))
    np.add.at(by_region, spectrum.region_of, raw_population.swapaxes(0, 1))
    totals = _table(spectrum.totals, key | {"sex": SEXES, "age_group": AGE_GROUPS})
    regions = {"spectrum_region_code": spectrum.regions}
    return {
        "spectrum_totals": totals.assign(population_raw=by_region.swapaxes(0, 1).ravel()),
        "spectrum_under_five": _table(spectrum.under_five(), key | {"age_group": UNDER_FIVE}),
        "spectrum_regions": pd.DataFrame(
            regions | {"spectrum_region_name": [names.get(i, "") for i in spectrum.regions]}
        ),
    }


def _table(by_time: list[Arrays], axes: Mapping[str, Iterable]) -> pd.DataFrame:
    rows = pd.MultiIndex.from_product(list(axes.values()), names=list(axes)).to_frame(index=False)
    return rows.assign(**{name: np.ravel([own[column] for own in by_time]) for name, column in TARGETS.items()})


def check_awareness(spectrum: Spectrum, ledger: Ledger) -> None:
    """Where Spectrum's number unaware is missing it counts as 0, which says that everyone knows their status."""
    missing = np.array([totals["unaware_is_missing"] for totals in spectrum.totals[:3]])
    if unreadable := ledger.unreadable.get("unaware"):
        raise InputError([*unreadable, "To do without awareness of status, set the option output_aware_plhiv = false."])
    if missing.all():
        raise InputError(
            f"{spectrum.source} does not say how many people know their HIV status at these times. Enter the "
            "knowledge of status in Spectrum, or give a table with the column unaware, or set the option "
            "output_aware_plhiv = false."
        )
    for time, cells in zip(spectrum.times.values(), missing, strict=False):
        if cells.any():
            ledger.warn(
                f"the number unaware is blank before or after {quarter_code(time)} at ages "
                f"{listed(np.array(AGE_GROUPS)[cells.any(axis=(0, 1))], 4)}, so everyone there counts as aware."
            )
