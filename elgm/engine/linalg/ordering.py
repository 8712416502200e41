"""The choice of an order of elimination."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import sparse

from elgm.engine.arrays import Ints
from elgm.engine.linalg import cholmod
from elgm.engine.linalg.minimum_fill import minimum_fill
from elgm.engine.linalg.symbolic import Tree, eliminate

Ordering = Callable[[sparse.csr_array], Ints]

# Another ordering may save a tenth of the arithmetic. That repays the search above this much for each entry of H.
_WORTH_ANOTHER = 200
# Two orderings this close suggest that there is nothing to find.
_SAME_COST = 0.01
# So does a large factor that is mostly one dense block, as for crossed effects.
_MOSTLY, _LARGE = 0.95, 1e8


def best_order(graph: sparse.csr_array, solver: str) -> Tree:
    """The cheapest of a few orders for a symmetric pattern with no diagonal. Their costs differ by up to a half."""
    size, degree = graph.shape[0], np.diff(graph.indptr)
    # Nodes that touch most others go last in any case, and would make every ordering slow.
    is_dense = degree > min(10 * np.sqrt(size), size - 2)
    kept, dense = np.flatnonzero(~is_dense), np.flatnonzero(is_dense)
    rest = graph[kept][:, kept]
    if not rest.nnz:
        return eliminate(graph, np.concatenate([kept, dense]))
    orderings: list[Ordering] = [partial(minimum_fill, power=power) for power in (0.5, 0.7, 0.6, 0.4)]
    if solver == "cholmod":
        orderings = [partial(cholmod.order, method="amd"), orderings[0], partial(cholmod.order, method="metis")]
    trees: list[Tree] = []
    for ordering in orderings:
        trees.append(eliminate(graph, np.concatenate([kept[ordering(rest)], dense])))
        trees.sort(key=lambda tree: tree.operations)
        is_settled = len(trees) == 2 and trees[1].operations < (1 + _SAME_COST) * trees[0].operations
        is_settled |= trees[0].length.max() ** 3.0 / 3 > _MOSTLY * trees[0].operations > _LARGE
        if is_settled or trees[0].operations < _WORTH_ANOTHER * graph.nnz:
            break
    return trees[0]
