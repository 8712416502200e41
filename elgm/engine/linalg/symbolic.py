"""Where a Cholesky factor has entries, given the order of elimination, and how they are stored."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from elgm.engine.arrays import Bools, Index, Ints, as_index, pointers, ranges
from elgm.engine.jit import lean_kernel

# What a panel costs beyond its arithmetic, in multiply-adds: for itself, and for each entry that it updates.
_PANEL_COST, _SCATTER_COST = 4000, 10
# Every solve also pays for a zero that is stored.
_ZERO_COST = 40
# The selected inverse takes a panel's columns at most this many at a time.
WIDEST_BLOCK = 256


class Pattern(NamedTuple):
    """The pattern of L, where `H[order][:, order] = L L'`.

    A run of columns with the same rows is a supernode. Each is stored as a dense panel, by columns, whose first rows
    are its own columns. Nothing reads a panel above its diagonal.
    """

    order: Index
    first: Ints  # Each panel's first column. This and the next two end with a total.
    start: Ints  # Where its values start.
    row_start: Ints  # Where its part of `row`, `target` and `route` starts.
    row: Index
    # Entry (row i, row j) among the rows below a panel, for i >= j, is stored at `target[j] + relative[route[j] + i]`.
    target: Ints
    route: Ints
    relative: Index
    place: Ints  # Where each entry of H's lower triangle is stored.
    pivot_entry: Ints  # Which of those entries is on the diagonal of each column.


class Tree(NamedTuple):
    """An order, and for each column in that order its first row below the diagonal, or the size, and its length."""

    order: Ints
    parent: Ints
    length: Ints

    @property
    def operations(self) -> float:
        return float(np.square(self.length, dtype=np.float64).sum())


def _permuted(graph: sparse.csr_array, order: Ints) -> sparse.csr_array:
    """The rows of a symmetric pattern in a new order, with the columns unsorted."""
    rows, rank = graph[order], np.argsort(order)
    return sparse.csr_array((rows.data, rank[rows.indices], rows.indptr), shape=graph.shape)


def eliminate(graph: sparse.csr_array, order: Ints) -> Tree:
    """The elimination tree of a symmetric pattern."""
    size, rows = len(order), _permuted(graph, order)
    tree = Tree(order, np.full(size, size), np.ones(size, dtype=np.int64))
    _climb_rows(as_index(rows.indptr), as_index(rows.indices), tree.parent, tree.length, np.empty(size, dtype=np.int64))
    return tree


@lean_kernel
def _climb_rows(pointer: Index, column: Index, parent: Ints, count: Ints, visitor: Ints) -> None:
    """Row i of L has an entry in each column on the way up the tree from an entry of H to i."""
    for i in range(len(parent)):
        visitor[i] = i
        for entry in range(pointer[i], pointer[i + 1]):
            j = np.int64(column[entry])
            while j < i and visitor[j] != i:
                visitor[j] = i
                count[j] += 1
                if parent[j] > i:
                    parent[j] = i
                j = parent[j]


@lean_kernel
def _merge(parent: Ints, count: Ints, top: Ints, width: Ints, descendants: Ints, position: Ints) -> None:
    """Point each column to the last of its supernode, and give it a position straight after its descendants."""
    size = len(parent)
    for j in range(size):
        up = parent[j]
        position[j] = descendants[up]
        descendants[up] += descendants[j] + 1
        if up < size and count[j] == count[up] + 1 and width[up] == 1:
            top[j] = up
            width[up] += width[j]
    for j in range(size - 1, -1, -1):
        up = parent[j]
        if up < size:
            position[j] += position[up] - descendants[up]
            last, below = top[up], count[j] - 1
            # A supernode joins its parent's if the zeros that it must then store cost less than a panel of its own.
            zeros = width[last] + count[last] - 1 - below
            waste = width[j] * zeros * (_ZERO_COST + below + (zeros + width[j]) // 2)
            if top[j] != j:
                top[j] = last
            elif waste < _SCATTER_COST * below * below // 2 + _PANEL_COST * (width[j] > 2):
                top[j] = last
                width[last] += width[j]
        position[j] += descendants[j]


@lean_kernel
def _list_rows(pointer: Index, column: Index, owner: Ints, above: Ints, free: Ints, row: Index) -> None:
    """As `_climb_rows`, but through supernodes, each of which already lists its own columns."""
    for i in range(len(owner)):
        for entry in range(pointer[i], pointer[i + 1]):
            s = owner[column[entry]]
            while s < owner[i] and row[free[s] - 1] != i:
                row[free[s]] = i
                free[s] += 1
                s = above[s]


def lay_out(graph: sparse.csr_array, tree: Tree, row: Ints, column: Ints) -> Pattern:
    """The panels for a symmetric pattern whose lower triangle has entries at `row` and `column`."""
    size = len(tree.order)
    top, width = np.arange(size), np.ones(size, dtype=np.int64)
    descendants, position = np.zeros((2, size + 1), dtype=np.int64)
    _merge(tree.parent, tree.length, top, width, descendants, position)
    shuffle = np.lexsort((position[:size], position[top]))
    order, tops = tree.order[shuffle], shuffle[top[shuffle] == shuffle]
    width, height = width[tops], width[tops] + tree.length[tops] - 1
    first, start, row_start = pointers(width), pointers(width * height), pointers(height)

    owner = np.repeat(np.arange(len(tops)), width)
    above = np.append(owner[np.argsort(shuffle)], len(tops))[tree.parent[tops]]
    rows, ordered = as_index(ranges(first[:-1], height)), _permuted(graph, order)
    _list_rows(as_index(ordered.indptr), as_index(ordered.indices), owner, above, row_start[:-1] + width, rows)

    panel = np.repeat(np.arange(len(tops)), height)
    keys, column_start = panel * size + rows, start[owner] + (np.arange(size) - first[owner]) * height[owner]

    def within(panels: Ints, wanted: Ints | Index) -> Ints:
        return np.searchsorted(keys, panels * size + wanted) - row_start[panels]

    # The rows below a panel fall into runs with one owner, which share their list of relative places.
    opens = (np.diff(panel * size + owner[rows], prepend=-1) != 0) & (owner[rows] != panel)
    runs = np.flatnonzero(opens)
    lengths = row_start[panel[runs] + 1] - runs
    relative = within(np.repeat(owner[rows[runs]], lengths), rows[ranges(runs, lengths)])
    route = np.append(0, pointers(lengths)[:-1] - (runs - (row_start[:-1] + width)[panel[runs]]))[np.cumsum(opens)]

    rank = np.argsort(order)
    low, high = np.minimum(rank[row], rank[column]), np.maximum(rank[row], rank[column])
    place = column_start[low] + within(owner[low], high)
    stored = (first, start, row_start, as_index(rows), column_start[rows], route, as_index(relative))
    return Pattern(as_index(order), *stored, place, np.flatnonzero(row == column)[order])


def column_counts(pattern: Pattern) -> Ints:
    """The entries in each column of L, from the diagonal down."""
    first, height = pattern.first, np.diff(pattern.row_start)
    return np.repeat(height + first[:-1], np.diff(first)) - np.arange(len(pattern.order))


def _parents(pattern: Pattern) -> Ints:
    """The panel that owns each one's first row below, or for a root the number of panels."""
    below = pattern.row_start[:-1] + np.diff(pattern.first)
    row = np.where(below < pattern.row_start[1:], pattern.row.take(below, mode="clip"), len(pattern.order))
    return np.searchsorted(pattern.first, row, side="right") - 1


def small_branches(pattern: Pattern, most_operations: float) -> Bools:
    """Marks the panels that take no more than so many operations each, and whose descendants are all marked."""
    operations = np.add.reduceat(np.square(column_counts(pattern), dtype=np.float64), pattern.first[:-1])
    is_small = [*(operations <= most_operations).tolist(), True]
    for panel, parent in enumerate(_parents(pattern).tolist()):
        is_small[parent] &= is_small[panel]
    return np.array(is_small[:-1])


def entries_after(pattern: Pattern, is_eliminated: Bools) -> Bools:
    """Marks in a factor's array the entries of H, and those that the elimination of some whole branches adds to it."""
    marked = np.zeros(pattern.start[-1], dtype=bool)
    marked[pattern.place] = True
    # A branch reaches no further than its top panel does.
    tops = np.flatnonzero(is_eliminated & ~np.append(is_eliminated, True)[_parents(pattern)])
    below = (np.diff(pattern.row_start) - np.diff(pattern.first))[tops]
    column, across, stop = (
        ranges(pattern.row_start[tops + 1] - below, below),
        ranges(0 * below, below),
        below.repeat(below),
    )
    for distance in range(below.max(initial=0)):
        live = across + distance < stop
        column, across, stop = column[live], across[live], stop[live]
        marked[pattern.target[column] + pattern.relative[pattern.route[column] + across + distance]] = True
    return marked


def work_size(pattern: Pattern) -> int:
    """The length of the `work` that the factorisation, the selected inverse and a solve with one vector need."""
    width, height = np.diff(pattern.first), np.diff(pattern.row_start)
    return int((height * (height * (height > width) + np.minimum(width, WIDEST_BLOCK))).max(initial=0))


@lean_kernel
def is_narrow(width: int, height: int) -> bool:
    """Whether a call to BLAS would cost more than the work."""
    return width <= 2 or width * height * height < 3000
