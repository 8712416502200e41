"""Numbers of people in each district at each draw, and their sums over areas."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pandas as pd

from naomi.outputs.definitions import ANC_STRATA, STRATA, is_anc
from naomi.outputs.prior_only import hold_anc_effects, steady_clients
from naomi.prepare.times import Tables, at, is_full

Evaluate = Callable[[pd.DataFrame, str], np.ndarray]

# An age group with no births has no ANC clients, and 0/0 for its ANC prevalence. Giving it vanishingly few clients
# yields the prevalence that one would have, and changes no sum. The same goes for ART coverage where nobody has HIV.
NEGLIGIBLE = 1e-100
_ROUNDING = 1e-9
_VALUES_PER_CHUNK = 2_000_000
_BY_ATTENDANCE = {
    "plhiv_attend": "plhiv",
    "art_current": "art_current_residents",
    "unaware_plhiv_attend": "unaware_plhiv_num",
}
_ANC_COLUMNS = [STRATA.index(stratum) for stratum in ANC_STRATA]


def chunks(n_items: int, values_per_item: int) -> Iterator[slice]:
    """Slices of the items, each small enough for its values to be a small temporary array."""
    size = max(1, _VALUES_PER_CHUNK // max(1, values_per_item))
    return (slice(start, start + size) for start in range(0, n_items, size))


def evaluate_rows(evaluate: Evaluate, draws: pd.DataFrame, name: str, n_rows: int) -> np.ndarray:
    """A named expression with one row for each of its table's, and one contiguous column for each draw."""
    values = np.empty((n_rows, len(draws)))
    for chunk in chunks(len(draws), n_rows):
        values[:, chunk] = evaluate(draws.iloc[chunk], name).T
    return values


def area_members(tables: Tables) -> list[tuple[int, ...]]:
    """For each row of the table `areas`, the positions of its districts."""
    links = tables["area_districts"]
    positions = pd.Index(tables["districts"]["area_id"]).get_indexer(links["district_id"])
    rows = links.groupby("area_id").indices
    return [tuple(sorted(positions[rows[area]].tolist())) for area in tables["areas"]["area_id"]]


class DistrictCounts:
    """Arrays over districts, strata and draws, at one time. A count that is known exactly has a single draw.

    Parameters
    ----------
    tables : mapping of DataFrame
        What `Prepare` returns.
    evaluate : callable
        ``evaluate(draws, name)`` gives the model's expression of that name, with one row per draw.
    draws : DataFrame
        Values of the parameters. The last row is the mode.
    time : int
    with_anc : bool
        Whether the ANC counts will be read.

    Attributes
    ----------
    unsteady : list of str
        The districts whose ANC clients the data leave so uncertain that their factor is held at its mode.
    n_out_of_range : int
        The draws in which some stratum's prevalence is below 0 or above 1, as the projection allows.
    """

    def __init__(
        self, tables: Tables, evaluate: Evaluate, draws: pd.DataFrame, time: int, with_anc: bool = True
    ) -> None:
        self.ids = pd.Index(tables["districts"]["area_id"])
        self.unsteady: list[str] = []
        self._tables, self._evaluate, self.time = tables, evaluate, time
        # The ANC rates come first, and products are taken in place, so that at most three full arrays ever exist.
        self._counts = self._antenatal(draws) if with_anc else {}
        self._counts |= self._residents(draws)
        self._unaware = self._column("spectrum_unaware_untreated") if is_full(tables) else np.empty(0)

        flows = tables["attendance"]
        self.reside = self.ids.get_indexer(flows["reside_area_id"])
        self.attend = self.ids.get_indexer(flows["attend_area_id"])
        self.attendance = evaluate_rows(evaluate, draws, at("attendance", min(time, 2)), len(flows))

    def _column(self, name: str) -> np.ndarray:
        return self._tables["strata"][at(name, self.time)].to_numpy(float).reshape(len(self.ids), len(STRATA), 1)

    def _rate(self, draws: pd.DataFrame, name: str) -> np.ndarray:
        values = evaluate_rows(self._evaluate, draws, at(name, self.time), len(self.ids) * len(STRATA))
        return values.reshape(len(self.ids), len(STRATA), -1)

    def _antenatal(self, draws: pd.DataFrame) -> dict[str, np.ndarray]:
        clients = (self._column("population") * np.maximum(self._column("asfr"), NEGLIGIBLE**2))[:, _ANC_COLUMNS]
        if is_full(self._tables):
            draws = hold_anc_effects(self._tables, draws, self.time)
            per_birth = evaluate_rows(self._evaluate, draws, "anc_clients_per_birth", len(self.ids))
            self.unsteady = self.ids[steady_clients(per_birth)].tolist()
            clients = clients * per_birth[:, None]
        plhiv = clients * self._rate(draws, "anc_prevalence")[:, _ANC_COLUMNS]
        on_art = plhiv * self._rate(draws, "anc_art_coverage")[:, _ANC_COLUMNS]
        return {"anc_clients": clients, "anc_plhiv": plhiv, "anc_already_art": on_art}

    def _residents(self, draws: pd.DataFrame) -> dict[str, np.ndarray]:
        population = self._column("population")
        plhiv = self._rate(draws, "prevalence")
        self.n_out_of_range = int(((plhiv.min(axis=(0, 1)) < -_ROUNDING) | (plhiv.max(axis=(0, 1)) > 1))[:-1].sum())
        plhiv *= population
        plhiv += NEGLIGIBLE**2
        infections = self._rate(draws, "incidence")
        for district, own in enumerate(infections):
            own *= population[district] - plhiv[district]
        counts = {"population": population, "plhiv": plhiv, "infections": infections}
        if self.time < 4:
            counts["art_current_residents"] = self._rate(draws, "art_coverage")
            counts["art_current_residents"] *= plhiv
        return counts

    def of_district(self, name: str, district: int) -> np.ndarray:
        """A count of residents, by stratum and draw."""
        if name == "unaware_plhiv_num":
            untreated = self._counts["plhiv"][district] - self._counts["art_current_residents"][district]
            return untreated * self._unaware[district]
        return self._counts[name][district]

    def in_area(self, districts: tuple[int, ...], names: Sequence[str]) -> np.ndarray:
        """Some counts, all from ANC or none, in the area made of the districts at these positions."""
        totals = np.zeros((len(names), len(ANC_STRATA if is_anc(names[0]) else STRATA), self.attendance.shape[1]))
        shares = self._shares_attending(districts) if _BY_ATTENDANCE.keys() & names else {}
        for name, total in zip(names, totals, strict=True):
            if name in _BY_ATTENDANCE:
                for home, share in shares.items():
                    total += self.of_district(_BY_ATTENDANCE[name], home) * share
            else:
                for district in districts:
                    total += self.of_district(name, district)
        return totals

    def _shares_attending(self, districts: tuple[int, ...]) -> dict[int, np.ndarray]:
        """For each district that sends people to these ones, the share of its residents that it sends."""
        shares: dict[int, np.ndarray] = {}
        for flow in np.flatnonzero(np.isin(self.attend, districts)):
            home = self.reside[flow]
            shares[home] = shares.get(home, 0.0) + self.attendance[flow]
        return shares
