"""The districts, the areas above and below them, and who may attend where."""

from collections import Counter, defaultdict
from functools import cached_property

import numpy as np
import pandas as pd

from naomi.inputs.hierarchy import ancestors, parent_map
from naomi.inputs.options import Options
from naomi.inputs.problems import InputError, Problems, area_title, choose_from, listed, place, quoted
from naomi.prepare.neighbours import Borders, find_borders

_AREA_COLUMNS = ["area_id", "area_name", "area_level", "area_level_label", "parent_area_id"]


class Geography:
    """The area tree, cut below `area_level` and kept within `area_scope`.

    Attributes
    ----------
    districts, outside : DataFrame
        The leaves of the cut tree that are in the scope, and those that are not.
    members : dict
        For each area that the districts wholly cover, in output order, the positions of its districts.
    district_of : dict
        For each district, and each smaller area inside one, that district.
    n_leaves : Counter
        The number of smallest areas in each area, which tells when its parts are all there.
    """

    def __init__(self, areas: pd.DataFrame, options: Options, source: str) -> None:
        self.source = source
        order = [name for name in ("area_sort_order", "area_id") if name in areas]
        self._all = areas.assign(row=areas.index).sort_values(order, ignore_index=True)
        self.level = int(areas["area_level"].max()) if options.area_level is None else options.area_level
        self._check(options.area_scope)
        self._names = dict(zip(areas["area_id"], areas["area_name"], strict=True))
        self.parents = parent_map(areas)
        self._lineage = {area: [area, *ancestors(area, self.parents)] for area in self._all["area_id"]}
        leaves = _leaves(self._all[self._all["area_level"] <= self.level])
        scope = set(options.area_scope)
        inside = np.array([not scope or not scope.isdisjoint(self._lineage[area]) for area in leaves["area_id"]])
        self.districts, self.outside = leaves[inside].reset_index(drop=True), leaves[~inside]
        self.ids: list[str] = self.districts["area_id"].tolist()
        self.position = {area: i for i, area in enumerate(self.ids)}
        self.members = self._members()
        self.district_of = {area: up for area, line in self._lineage.items() for up in line if up in self.position}
        self.n_leaves = Counter(above for leaf in _leaves(self._all)["area_id"] for above in self._lineage[leaf])

    def _check(self, scope: tuple[str, ...]) -> None:
        levels = dict(zip(self._all["area_id"], self._all["area_level"], strict=True))
        problems = Problems()
        if self.level not in levels.values():
            labels = self._all.groupby("area_level")["area_level_label"].first()
            choices = listed(f"{level} ({label})" for level, label in labels.items())
            raise InputError(f"Option area_level: {self.source} has no level {self.level}. The choices are: {choices}.")
        for area in scope:
            if area not in levels:
                problems.append(
                    f"Option area_scope: {quoted(area)} is not in {self.source}. {choose_from(area, levels)}"
                )
            elif levels[area] > self.level:
                problems.append(
                    f"Option area_scope: {area} is at level {levels[area]}, inside a district of area_level "
                    f"{self.level}. Raise area_level, or choose a larger area."
                )
        problems.raise_any()

    def _members(self) -> dict[str, list[int]]:
        members = defaultdict(list)
        for position, district in enumerate(self.ids):
            for area in self._lineage[district]:
                members[area].append(position)
        partial = {area for leaf in self.outside["area_id"] for area in self._lineage[leaf]}
        in_order = self._all.sort_values("area_level", kind="stable")["area_id"]
        return {area: members[area] for area in in_order if area in members and area not in partial}

    def name(self, area_id: str) -> str:
        return area_title(area_id, self._names[area_id])

    def pair_name(self, positions: tuple[int, int]) -> str:
        return " and ".join(self.name(self.ids[i]) for i in positions)

    def in_scope(self, area_ids: pd.Series) -> pd.Series:
        return area_ids.isin([*self.members, *self.district_of])

    def tables(self, options: Options) -> dict[str, pd.DataFrame]:
        pairs = self.borders.pairs
        ids = np.array(self.ids, dtype=object)
        home = np.repeat(np.arange(len(ids)), 2).reshape(-1, 2)
        flows = np.vstack([home, pairs, pairs[:, ::-1]]) if options.artattend else home
        reside, attend = flows[np.lexsort((flows[:, 1], flows[:, 0]))].T
        inside = [(area, self.ids[i]) for area, positions in self.members.items() for i in positions]
        return {
            "areas": self._all.set_index("area_id").loc[list(self.members)].reset_index()[_AREA_COLUMNS],
            "area_districts": pd.DataFrame(inside, columns=["area_id", "district_id"]),
            "neighbours": pd.DataFrame({"area_id": ids[pairs[:, 0]], "other_id": ids[pairs[:, 1]]}).astype(str),
            "slivers": pd.DataFrame(
                [(ids[i], ids[j], metres) for (i, j), metres in self.borders.bridged.items()],
                columns=["area_id", "other_id", "metres"],
            ).astype({"area_id": str, "other_id": str, "metres": float}),
            "attendance": pd.DataFrame(
                {
                    "flow": np.arange(len(reside)),
                    "reside_area_id": ids[reside],
                    "attend_area_id": ids[attend],
                    "gamma_offset": np.where(reside == attend, 0.0, options.artattend_log_gamma_offset),
                }
            ),
        }

    @cached_property
    def borders(self) -> Borders:
        problems = Problems()
        problems.add_each(
            self.source,
            self.districts[self.districts["geometry"].isna()].to_dict("records"),
            lambda area: (
                f"{place(self.source, area['row'], 'geometry')}: the district {area['area_id']} has no boundary, "
                "so its neighbours cannot be found. Add its polygon."
            ),
        )
        problems.raise_any()
        return find_borders(self.districts["geometry"].to_numpy(), self.outside["geometry"].dropna().to_numpy())


def _leaves(areas: pd.DataFrame) -> pd.DataFrame:
    return areas[~areas["area_id"].isin(areas["parent_area_id"])]
