"""Numbers of people in each district at each draw, and their sums over areas."""

from collections.abc import Callable, Iterator, Mapping

import numpy as np
import pandas as pd

from naomi.outputs.definitions import ANC_STRATA, STRATA, Counts

Tables = Mapping[str, pd.DataFrame]
Evaluate = Callable[[pd.DataFrame, str], np.ndarray]

# An age group with no births has no ANC clients, and 0/0 for its ANC prevalence. Giving it vanishingly few clients
# yields the prevalence that one would have, and changes no sum.
NEGLIGIBLE = 1e-100
_VALUES_PER_CHUNK = 2_000_000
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


class DistrictCounts:
    """Arrays over districts, strata and draws.

    Parameters
    ----------
    tables : mapping of DataFrame
        What `Prepare` returns.
    evaluate : callable
        ``evaluate(draws, name)`` gives the model's expression of that name, with one row per draw.
    draws : DataFrame
        Values of the parameters.
    """

    def __init__(self, tables: Tables, evaluate: Evaluate, draws: pd.DataFrame) -> None:
        self.ids = pd.Index(tables["districts"]["area_id"])
        strata, flows = tables["strata"], tables["attendance"]
        shape = len(self.ids), len(STRATA), -1

        def rate(name: str) -> np.ndarray:
            return evaluate_rows(evaluate, draws, name, len(strata)).reshape(shape)

        self.population = strata["population"].to_numpy(float).reshape(shape)
        fertility = np.maximum(strata["asfr"].to_numpy(float).reshape(shape), NEGLIGIBLE**2)
        # The ANC rates come first, and products are taken in place, so that at most three full arrays ever exist.
        self.anc_clients = (self.population * fertility)[:, _ANC_COLUMNS]
        self.anc_plhiv = self.anc_clients * rate("anc_prevalence")[:, _ANC_COLUMNS]
        self.anc_on_art = self.anc_plhiv * rate("anc_art_coverage")[:, _ANC_COLUMNS]
        self.plhiv = rate("prevalence")
        self.plhiv *= self.population
        self.on_art = rate("art_coverage")
        self.on_art *= self.plhiv
        self.infections = rate("incidence")
        for district, infections in enumerate(self.infections):
            infections *= self.population[district] - self.plhiv[district]

        self.reside = self.ids.get_indexer(flows["reside_area_id"])
        self.attend = self.ids.get_indexer(flows["attend_area_id"])
        self.attendance = evaluate_rows(evaluate, draws, "attendance", len(flows))

    def in_area(self, districts: tuple[int, ...]) -> Counts:
        """The counts of the area made of the districts at these positions."""

        def living(counts: np.ndarray) -> np.ndarray:
            return sum((counts[district] for district in districts[1:]), counts[districts[0]])

        shares = self._shares_attending(districts)

        def attending(counts: np.ndarray) -> np.ndarray:
            total = np.zeros_like(counts[0])
            for district, share in shares.items():
                total += counts[district] * share
            return total

        return Counts(
            population=living(self.population),
            plhiv=living(self.plhiv),
            on_art=living(self.on_art),
            infections=living(self.infections),
            plhiv_attending=attending(self.plhiv),
            on_art_attending=attending(self.on_art),
            anc_clients=living(self.anc_clients),
            anc_plhiv=living(self.anc_plhiv),
            anc_on_art=living(self.anc_on_art),
        )

    def mean_plhiv_attending(self, districts: tuple[int, ...]) -> np.ndarray:
        """By stratum, the people with HIV who would attend these districts: the mean over all but the last draw."""
        shares = self._shares_attending(districts)
        totals = [self.plhiv[district, :, :-1] @ share[:-1] for district, share in shares.items()]
        return np.sum(totals, axis=0) / (self.plhiv.shape[2] - 1)

    def _shares_attending(self, districts: tuple[int, ...]) -> dict[int, np.ndarray]:
        """For each district that sends people to these ones, the share of its residents that it sends."""
        shares: dict[int, np.ndarray] = {}
        for flow in np.flatnonzero(np.isin(self.attend, districts)):
            home = self.reside[flow]
            shares[home] = shares.get(home, 0.0) + self.attendance[flow]
        return shares
