"""Numbers of people in each district at each draw, and their sums over areas."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial

import numpy as np
import pandas as pd

from elgm import compiled
from naomi.outputs.definitions import ANC_STRATA, STRATA, is_anc
from naomi.outputs.prior_only import hold_anc_effects, steady_clients
from naomi.outputs.threads import batches, in_threads
from naomi.prepare.times import Tables, at, is_full

Evaluate = Callable[[pd.DataFrame, list[str]], Mapping[str, np.ndarray]]

# An age group with no births has no ANC clients, and 0/0 for its ANC prevalence. Giving it vanishingly few clients
# yields the prevalence that one would have, and changes no sum. The same goes for ART coverage where nobody has HIV.
NEGLIGIBLE = 1e-100
_ROUNDING = 1e-9
_VALUES_PER_CHUNK = 4_000_000
_VALUES_PER_PAGE = 512
_LONGEST_CHUNK = 256  # So that a small country's draws are shared between threads too.
_MOST_THREADS = 4  # Each holds a chunk.
_LANES = 8  # elgm evaluates this many draws at once.
_BY_ATTENDANCE = {
    "plhiv_attend": "plhiv",
    "art_current": "art_current_residents",
    "unaware_plhiv_attend": "unaware_plhiv_num",
}
_COUNT_OF = {
    **{"prevalence": "plhiv", "incidence": "infections", "art_coverage": "art_current_residents"},
    **{"anc_prevalence": "anc_plhiv", "anc_art_coverage": "anc_already_art"},
}
_SHARE_OF = {"art_current_residents": "plhiv", "anc_plhiv": "anc_clients", "anc_already_art": "anc_plhiv"}
_ANC_COLUMNS = [STRATA.index(stratum) for stratum in ANC_STRATA]


def chunks(n_items: int, values_per_item: int) -> Iterator[slice]:
    """Slices of the items, each small enough for its values to be a small temporary array."""
    size = min(_VALUES_PER_CHUNK // max(1, values_per_item), _LONGEST_CHUNK)
    size = _LANES * max(1, size // _LANES)
    return (slice(start, start + size) for start in range(0, n_items, size))


def evaluate_rows(
    evaluate: Evaluate, draws: pd.DataFrame, rows: Mapping[str, np.ndarray], n_threads: int = 1
) -> dict[str, np.ndarray]:
    """Named expressions at ascending rows of their tables, each with the shape of its `rows` and an axis of draws."""
    values = {name: np.empty((*own.shape, len(draws))) for name, own in rows.items()}

    def fill(chunk: slice) -> None:
        for name, found in evaluate(draws.iloc[chunk], list(rows)).items():
            own = rows[name]
            values[name][..., chunk] = found.T.reshape(*own.shape, -1) if own.size == found.shape[1] else found.T[own]

    # Compiling in a thread would leave it memory that no other can use.
    evaluate(draws.iloc[:_LANES], list(rows))
    # Every chunk writes to every page, and threads that meet on a new page each wait for it to be cleared.
    parts = [part for own in values.values() for part in np.array_split(own.reshape(-1), n_threads)]
    in_threads(lambda part: part[::_VALUES_PER_PAGE].fill(0), parts, n_threads)
    in_threads(fill, chunks(len(draws), sum(own.max() + 1 for own in rows.values())), min(n_threads, _MOST_THREADS))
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
        ``evaluate(draws, names)`` gives the model's expressions of those names, each with one row per draw.
    draws : DataFrame
        Values of the parameters. The last row is the mode.
    time : int
    with_anc : bool
        Whether the ANC counts will be read.
    n_threads : int

    Attributes
    ----------
    unsteady : list of str
        The districts whose ANC clients the data leave so uncertain that their factor is held at its mode.
    n_out_of_range : int
        The draws in which some stratum's prevalence is below 0 or above 1, as the projection allows.
    """

    def __init__(
        self,
        tables: Tables,
        evaluate: Evaluate,
        draws: pd.DataFrame,
        time: int,
        with_anc: bool = True,
        n_threads: int = 1,
    ) -> None:
        self.ids = pd.Index(tables["districts"]["area_id"])
        self.unsteady: list[str] = []
        self._tables, self.time, self._n_threads = tables, time, n_threads
        flows = tables["attendance"]
        self.reside = self.ids.get_indexer(flows["reside_area_id"])
        self.attend = self.ids.get_indexer(flows["attend_area_id"])

        rates = self._rates(evaluate, draws, with_anc)
        self.attendance = rates["attendance"]
        self._counts = {"population": self._column("population")}
        if with_anc:
            self._counts["anc_clients"] = self._clients(rates.get("anc_clients_per_birth"))
        # The rates become counts in place, as each takes a quarter of a megabyte for a district.
        self._counts |= {count: rates[rate] for rate, count in _COUNT_OF.items() if rate in rates}
        is_out_of_range = in_threads(self._to_counts, batches(len(self.ids)), n_threads)
        self.n_out_of_range = int(np.any(is_out_of_range, axis=0)[:-1].sum())
        self._unaware = self._column("spectrum_unaware_untreated") if is_full(tables) else np.empty(0)

    def _column(self, name: str) -> np.ndarray:
        column = self._tables["strata"][at(name, self.time)]
        return column.to_numpy(float, copy=True).reshape(len(self.ids), len(STRATA), 1)

    def _rates(self, evaluate: Evaluate, draws: pd.DataFrame, with_anc: bool) -> dict[str, np.ndarray]:
        """This time's rates, under their names at T1. They share most of their terms, so one pass finds them all."""
        strata = np.arange(len(self.ids) * len(STRATA)).reshape(len(self.ids), -1)
        rows: dict[str, np.ndarray] = {
            at(name, self.time): strata for name in ["prevalence", "incidence", *["art_coverage"] * (self.time < 4)]
        }
        rows[at("attendance", min(self.time, 2))] = np.arange(len(self.reside))
        anc_rows = {at(name, self.time): strata[:, _ANC_COLUMNS] for name in ("anc_prevalence", "anc_art_coverage")}
        held = draws
        if is_full(self._tables) and with_anc:
            anc_rows["anc_clients_per_birth"] = np.arange(len(self.ids))
            held = hold_anc_effects(self._tables, draws, self.time)
        find = partial(evaluate_rows, evaluate, n_threads=self._n_threads)
        if held is draws:
            rates = find(draws, rows | anc_rows if with_anc else rows)
        else:
            rates = find(draws, rows) | find(held, anc_rows)
        return {re.sub(r"_t\d$", "", name): values for name, values in rates.items()}

    def _clients(self, per_birth: np.ndarray | None) -> np.ndarray:
        births = (self._column("population") * np.maximum(self._column("asfr"), NEGLIGIBLE**2))[:, _ANC_COLUMNS]
        if per_birth is None:
            return births
        self.unsteady = self.ids[steady_clients(per_birth)].tolist()
        return np.multiply(births, per_birth[:, None], order="C")

    def _to_counts(self, districts: slice) -> np.ndarray:
        """Multiply these districts' rates by their denominators. Returns which draws had a prevalence out of range."""
        own = {name: values[districts] for name, values in self._counts.items()}
        is_out_of_range = (own["plhiv"].min(axis=(0, 1)) < -_ROUNDING) | (own["plhiv"].max(axis=(0, 1)) > 1)
        own["plhiv"] *= own["population"]
        own["plhiv"] += NEGLIGIBLE**2
        own["infections"] *= own["population"] - own["plhiv"]
        for count, whole in _SHARE_OF.items():
            if count in own:
                own[count] *= own[whole]
        return is_out_of_range

    def residents_on_art(self) -> np.ndarray:
        """Of all ages, by district and draw."""
        return self._counts["art_current_residents"].sum(axis=1)

    def in_area(self, districts: tuple[int, ...], names: Sequence[str]) -> np.ndarray:
        """Some counts, all from ANC or none, in the area made of the districts at these positions."""
        n_draws = self.attendance.shape[1]
        totals = np.empty((len(names), len(ANC_STRATA if is_anc(names[0]) else STRATA), n_draws))
        living = np.array(districts, np.int64), np.ones((len(districts), n_draws))
        attending = self._shares_attending(districts) if _BY_ATTENDANCE.keys() & names else living
        for name, total in zip(names, totals, strict=True):
            homes, shares = attending if name in _BY_ATTENDANCE else living
            if (count := _BY_ATTENDANCE.get(name, name)) == "unaware_plhiv_num":
                plhiv, on_art = self._counts["plhiv"], self._counts["art_current_residents"]
                _sum_unaware(plhiv, on_art, self._unaware, homes, shares, total)
            elif self._counts[count].shape[2] == 1:
                total[:] = self._counts[count][homes].sum(axis=0)
            else:
                _sum_shares(self._counts[count], homes, shares, total)
        return totals

    def _shares_attending(self, districts: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        """The districts that send people to these ones, and the share of its residents that each sends."""
        is_inside = np.zeros(len(self.ids), bool)
        is_inside[list(districts)] = True
        shares: dict[int, np.ndarray] = {}
        for flow in np.flatnonzero(is_inside[self.attend]):
            home = self.reside[flow]
            shares[home] = shares.get(home, 0.0) + self.attendance[flow]
        return np.array(list(shares), np.int64), np.array(list(shares.values()))


@compiled(makes_arrays=False)
def _sum_shares(counts: np.ndarray, homes: np.ndarray, shares: np.ndarray, out: np.ndarray) -> None:
    for stratum in range(len(out)):
        total = out[stratum]
        for draw in range(len(total)):
            total[draw] = 0.0
        for i in range(len(homes)):
            own, share = counts[homes[i], stratum], shares[i]
            for draw in range(len(total)):
                total[draw] += own[draw] * share[draw]


@compiled(makes_arrays=False)
def _sum_unaware(
    plhiv: np.ndarray, on_art: np.ndarray, unaware: np.ndarray, homes: np.ndarray, shares: np.ndarray, out: np.ndarray
) -> None:
    """`unaware` is a proportion of the untreated. Their counts are not stored, as they would add a fifth to memory."""
    for stratum in range(len(out)):
        total = out[stratum]
        for draw in range(len(total)):
            total[draw] = 0.0
        for i in range(len(homes)):
            everyone, treated, share = plhiv[homes[i], stratum], on_art[homes[i], stratum], shares[i]
            proportion = unaware[homes[i], stratum, 0]
            for draw in range(len(total)):
                total[draw] += (everyone[draw] - treated[draw]) * proportion * share[draw]
