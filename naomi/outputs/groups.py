"""From an area's counts by stratum to its indicators by group.

Each group is summed, divided and summarised before the next, so that its draws stay in the processor's cache.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from elgm import compiled
from naomi.outputs.definitions import DIFFERENCES, RATIOS, SAME_AS
from naomi.outputs.summaries import Workspace, new_workspace, summarise_row

_SUBTRACT, _DIVIDE = range(2)


class Recipe(NamedTuple):
    """How some indicators follow from the counts. Values are numbered: first the counts, then each step's result."""

    group: np.ndarray  # The group that each turn makes.
    is_fresh: np.ndarray  # Whether its sums start from zero, and not from those of the turn before.
    pointer: np.ndarray  # Turn t adds the strata `stratum[pointer[t] : pointer[t + 1]]`.
    stratum: np.ndarray
    steps: np.ndarray  # An operation, and its two values.
    wanted: np.ndarray  # The values to summarise.
    tested: np.ndarray  # Those to compare with thresholds.


def make_recipe(wanted: Sequence[str], tested: Sequence[str], summing: sparse.csr_array) -> tuple[list[str], Recipe]:
    """The counts that these indicators need, and the recipe for them."""
    formulas = {name: (_SUBTRACT, *parts) for name, parts in DIFFERENCES.items()}
    formulas |= {name: (_DIVIDE, *parts) for name, parts in RATIOS.items()}

    def with_parts(name: str) -> list[str]:
        parts = formulas[name][1:] if name in formulas else ()
        return [*(earlier for part in parts for earlier in with_parts(part)), name]

    names = [SAME_AS.get(name, name) for name in (*wanted, *tested)]
    order = sorted(dict.fromkeys(one for name in names for one in with_parts(name)), key=formulas.__contains__)
    steps = [(formulas[name][0], *map(order.index, formulas[name][1:])) for name in order if name in formulas]
    arrays = *_turns(summing), np.reshape(steps, (-1, 3)), *np.split(list(map(order.index, names)), [len(wanted)])
    return [name for name in order if name not in formulas], Recipe(*(np.array(own, np.int64) for own in arrays))


def _turns(summing: sparse.csr_array) -> tuple[list[int], list[bool], np.ndarray, list[int]]:
    """The groups in chains, where each holds the one before, so that it has few strata to add."""
    left = sorted(enumerate(map(set, np.split(summing.indices, summing.indptr[1:-1]))), key=lambda one: -len(one[1]))
    groups: list[int] = []
    is_fresh: list[bool] = []
    added: list[set[int]] = []
    larger: set[int] = set()
    while left:  # From the last turn to the first.
        inside = next((i for i, (_, strata) in enumerate(left) if strata <= larger), None)
        group, larger = left.pop(inside or 0)
        if inside is not None:
            is_fresh[-1], added[-1] = False, added[-1] - larger
        groups.append(group)
        is_fresh.append(True)
        added.append(larger)
    pointer = np.cumsum([0, *map(len, added[::-1])])
    return groups[::-1], is_fresh[::-1], pointer, [stratum for own in added[::-1] for stratum in sorted(own)]


def summarise_groups(counts: np.ndarray, recipe: Recipe, summaries: np.ndarray, thresholds: np.ndarray) -> None:
    """Fill in the summaries by indicator and group, and replace each threshold by the share of draws above it.

    `counts` has the axes count, stratum and draw, with the mode last, and `thresholds` indicator, threshold and group.
    """
    values = np.empty((len(counts) + len(recipe.steps), counts.shape[2]))
    _summarise(counts, recipe, values, new_workspace(counts.shape[2] - 1), summaries, thresholds)


@compiled(makes_arrays=False)
def _summarise(
    counts: np.ndarray, recipe: Recipe, values: np.ndarray, work: Workspace, out: np.ndarray, table: np.ndarray
) -> None:
    n_draws = values.shape[1] - 1
    for turn in range(len(recipe.group)):
        group = recipe.group[turn]
        _follow(counts, recipe, turn, values)
        for i in range(len(out)):
            summarise_row(values[recipe.wanted[i]], work, out[i, group])
        for i in range(table.shape[0]):
            for k in range(table.shape[1]):
                draws, threshold, n_above = values[recipe.tested[i]], table[i, k, group], 0
                for draw in range(n_draws):
                    n_above += draws[draw] > threshold
                table[i, k, group] = n_above / n_draws


@compiled(makes_arrays=False)
def _follow(counts: np.ndarray, recipe: Recipe, turn: int, values: np.ndarray) -> None:
    for count in range(len(counts)):
        total = values[count]
        if recipe.is_fresh[turn]:
            for draw in range(len(total)):
                total[draw] = 0.0
        for entry in range(recipe.pointer[turn], recipe.pointer[turn + 1]):
            part = counts[count, recipe.stratum[entry]]
            for draw in range(len(total)):
                total[draw] += part[draw]
    for step in range(len(recipe.steps)):
        left, right, result = values[recipe.steps[step, 1]], values[recipe.steps[step, 2]], values[len(counts) + step]
        if recipe.steps[step, 0] == _SUBTRACT:
            for draw in range(len(result)):
                result[draw] = left[draw] - right[draw]
        else:
            for draw in range(len(result)):
                result[draw] = left[draw] / right[draw]
