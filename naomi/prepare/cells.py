"""How strata are numbered, and which of them an observation stands for."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from naomi.inputs.ages import AGE_GROUPS, age_positions
from naomi.inputs.problems import Problems, listed, place
from naomi.prepare.geography import Geography
from naomi.prepare.ledger import each

SEXES = ("female", "male")
N_AGES = len(AGE_GROUPS)
N_CELLS = len(SEXES) * N_AGES
AGE_STARTS = 5 * np.arange(N_AGES)
ADULT = AGE_STARTS >= 15
AGE_15_TO_49 = ADULT & (AGE_STARTS < 50)


def cell_numbers(sex: str, age_group: str) -> list[int]:
    """The positions within a district of the strata in a sex and age group."""
    return [N_AGES * i + age for i, one in enumerate(SEXES) if sex in (one, "both") for age in age_positions(age_group)]


def fits_strata(rows: pd.DataFrame) -> np.ndarray:
    return each(rows["age_group"], lambda code: len(age_positions(code)) > 0, bool)


def expand(codes: np.ndarray, lists: Sequence[Sequence[int] | np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Every pair of a position in `codes` and an element of the list that its code picks."""
    sizes = np.array([len(items) for items in lists], dtype=int)
    flat = np.array([item for items in lists for item in items], dtype=int)
    counts = sizes[codes]
    positions = np.repeat(np.arange(len(codes)), counts)
    shift = (np.cumsum(sizes) - sizes)[codes] - (np.cumsum(counts) - counts)
    return positions, flat[np.arange(len(positions)) + shift[positions]]


def row_districts(rows: pd.DataFrame, geography: Geography) -> tuple[np.ndarray, np.ndarray]:
    codes, areas = pd.factorize(rows["area_id"])
    return expand(codes, [geography.members[area] for area in areas])


def row_cells(rows: pd.DataFrame) -> tuple[np.ndarray, list[list[int]]]:
    """A code for each row's sex and age group, and the cells of each code."""
    codes, kinds = pd.factorize(rows["sex"] + " " + rows["age_group"], sort=True)
    return codes, [cell_numbers(*kind.split()) for kind in kinds]


def observation_strata(rows: pd.DataFrame, geography: Geography) -> pd.DataFrame:
    observation, district = row_districts(rows, geography)
    codes, cells = row_cells(rows)
    pair, cell = expand(codes[observation], cells)
    return pd.DataFrame({"observation": observation[pair], "stratum": N_CELLS * district[pair] + cell})


def number_observations(rows: pd.DataFrame, geography: Geography, first: Sequence[str] = ()) -> pd.DataFrame:
    """Sort the rows, whatever order the file had, and number them."""
    rank = {area: i for i, area in enumerate(geography.members)}
    rows = rows.assign(rank=each(rows["area_id"], rank.get))
    rows = rows.sort_values([*first, "rank", "sex", "age_group"], ignore_index=True)
    return rows.assign(observation=np.arange(len(rows)))


def refuse_overlap(rows: pd.DataFrame, strata: pd.DataFrame, source: str, advice: str, within: str = "") -> None:
    """Raise if two observations share a stratum, and also the value of the column `within`."""
    observation = strata["observation"].to_numpy()
    group = pd.factorize(rows[within])[0][observation] if within else np.zeros(len(strata), dtype=int)
    first = strata["observation"].groupby([group, strata["stratum"].to_numpy()]).transform("first").to_numpy()
    clashing, where = np.unique(observation[first != observation], return_index=True)

    def key(i: int) -> str:
        return listed(rows.iloc[i][[name for name in (within, "area_id", "sex", "age_group") if name]])

    problems = Problems()
    problems.add_each(
        source,
        list(zip(clashing, first[first != observation][where], strict=True)),
        lambda pair: (
            f"{place(source, rows['row'].iloc[pair[0]])}: ({key(pair[0])}) overlaps row {rows['row'].iloc[pair[1]]} "
            f"({key(pair[1])}), which counts people twice. {advice}"
        ),
    )
    problems.raise_any()
