"""The tree of areas."""

from collections.abc import Mapping, Sequence

import pandas as pd


def parent_map(areas: pd.DataFrame) -> dict[str, str]:
    """Each area's parent; a root has no entry."""
    pairs = zip(areas["area_id"], areas["parent_area_id"], strict=True)
    return {area: parent for area, parent in pairs if isinstance(parent, str) and parent}


def ancestors(area: str, parents: Mapping[str, str]) -> list[str]:
    """From the parent up to the root. The tree must have no cycle."""
    line = []
    while area in parents:
        area = parents[area]
        line.append(area)
    return line


def cycles(parents: Mapping[str, str]) -> list[list[str]]:
    """Each ring of areas that are their own ancestors."""
    found, seen = [], set()
    for area in parents:
        path = []
        while area in parents and area not in seen:
            seen.add(area)
            path.append(area)
            area = parents[area]
        if area in path:
            found.append(path[path.index(area) :])
    return found


def nested_rows(frame: pd.DataFrame, key: Sequence[str], parents: Mapping[str, str]) -> pd.DataFrame:
    """Pairs of rows with one key where an area lies inside the other: `part`, `part_row`, `whole`, `whole_row`."""
    present = set(frame["area_id"].unique())
    pairs = [(area, above) for area in sorted(present) for above in ancestors(area, parents) if above in present]
    if not pairs:
        return pd.DataFrame(columns=["part", "part_row", "whole", "whole_row", *key])
    rows = frame[["area_id", *key]]
    parts = rows.rename(columns={"area_id": "part"}).reset_index(names="part_row")
    wholes = rows.rename(columns={"area_id": "whole"}).reset_index(names="whole_row")
    return parts.merge(pd.DataFrame(pairs, columns=["part", "whole"])).merge(wholes, on=["whole", *key])
