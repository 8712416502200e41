"""Numbers of people in each district at each draw, and their sums over areas."""

import re
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Protocol

import numpy as np
import pandas as pd
from scipy import sparse

from elgm import compiled
from naomi.outputs.definitions import ANC_STRATA, STRATA, is_anc
from naomi.outputs.prior_only import hold_anc_effects, steady_clients
from naomi.outputs.threads import batches, in_threads
from naomi.prepare.times import Tables, at, is_full


class Evaluate(Protocol):
    """The model's expressions of some names, at some rows of their tables, each with a row for each draw."""

    def __call__(
        self, draws: pd.DataFrame, name: list[str], *, rows: Mapping[str, np.ndarray]
    ) -> Mapping[str, np.ndarray]: ...


# An age group with no births has no ANC clients, and 0/0 for its ANC prevalence. Giving it vanishingly few clients
# yields the prevalence that one would have, and changes no sum. The same goes for ART coverage where nobody has HIV.
NEGLIGIBLE = 1e-100
_ROUNDING = 1e-9
_VALUES_PER_CHUNK = 3_000_000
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


def in_parts(
    evaluate: Evaluate,
    draws: pd.DataFrame,
    rows: Mapping[str, np.ndarray],
    use: Callable[[str, slice, np.ndarray], None],
    n_threads: int,
) -> None:
    """Call `use` on each name, a slice of its `rows`, and the values there, which have one more axis for the draws.

    A part needs few of the model's terms, which then stay in the processor's cache for all the draws.
    """
    n_parts = max(-(-sum(own.size for own in rows.values()) * len(draws) // _VALUES_PER_CHUNK), 1)
    n_parts += -n_parts % n_threads

    def one_part(part: int) -> None:
        slices = {
            name: slice(len(own) * part // n_parts, len(own) * (part + 1) // n_parts) for name, own in rows.items()
        }
        chosen = {name: own[slices[name]] for name, own in rows.items()}
        for name, found in evaluate(
            draws, list(rows), rows={name: own.ravel() for name, own in chosen.items()}
        ).items():
            use(name, slices[name], found.T.reshape(*chosen[name].shape, len(draws)))

    # Tracing in a thread would leave it memory that no other can use.
    evaluate(draws.iloc[:1], list(rows), rows={name: own.ravel()[:0] for name, own in rows.items()})
    in_threads(one_part, range(n_parts), n_threads)


def evaluate_rows(
    evaluate: Evaluate, draws: pd.DataFrame, rows: Mapping[str, np.ndarray], n_threads: int = 1
) -> dict[str, np.ndarray]:
    """Named expressions at rows of their tables, each with the shape of its `rows` and an axis of draws."""
    values = {name: np.empty((*own.shape, len(draws))) for name, own in rows.items()}
    in_parts(evaluate, draws, rows, lambda name, part, found: np.copyto(values[name][part], found), n_threads)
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
    evaluate : Evaluate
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
        flows = np.flatnonzero(is_inside[self.attend])
        if len(districts) == 1:
            return self.reside[flows].astype(np.int64), self.attendance[flows]
        homes, which = np.unique(self.reside[flows], return_inverse=True)
        sending = sparse.csr_array((np.ones(len(flows)), (which, flows)), shape=(len(homes), len(self.attend)))
        return homes.astype(np.int64), sending @ self.attendance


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
