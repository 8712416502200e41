"""A greedy order of elimination: Amestoy, Davis and Duff's quotient graph, with Rothberg and Eisenstat's mean fill.

An eliminated node becomes an element, which stands for the clique of its neighbours. Each remaining node lists its
elements and then its other neighbours. Nodes with equal lists merge, and their weight counts them.
"""

import math

import numpy as np
from scipy import sparse

from elgm.engine.arrays import Floats, Ints
from elgm.engine.jit import lean_kernel
from elgm.engine.linalg.lapack import at

# The rows of the table that has a column for each node.
_START, _LENGTH, _N_ELEMENTS = 0, 1, 2  # Of a node's list, or an element's.
_WEIGHT = 3  # Zero once a node is merged or eliminated.
_SIZE = 4  # The weight of an element's nodes, or zero once another element covers it.
_OUTSIDE = 5  # The weight of an element's nodes, or a node's neighbours, that are not in the newest element.
_DEGREE = 6  # A bound on the weight of a node's neighbours.
_SEEN = 7  # The last pivot whose element held this node, or met this element.
_LEADER = 8  # The node that this one has merged with.
_TURN, _CHECKSUM, _BUCKET, _MARK = 9, 10, 11, 12


def minimum_fill(graph: sparse.csr_array, power: float) -> Ints:
    """An order for a symmetric pattern with no diagonal, by each node's fill over this `power` of its weight."""
    size = graph.shape[0]
    table = np.zeros((_MARK + 1, size), dtype=np.int64)
    table[_START], table[[_LENGTH, _DEGREE]] = graph.indptr[:-1], np.diff(graph.indptr)
    table[_WEIGHT], table[[_SEEN, _MARK]], table[_LEADER] = 1, -1, np.arange(size)
    score, winner = np.full(size, np.inf), np.tile(np.arange(size), 2)
    lists, progress = graph.indices.astype(np.int64), np.array([size, graph.nnz])
    while progress[0]:
        lists = np.concatenate([lists, np.empty(len(lists) // 2 + 2 * size, dtype=np.int64)])
        _eliminate(table, lists, score, winner, progress, power)
    leader = table[_LEADER]
    while (leader != leader[leader]).any():
        leader = leader[leader]
    return np.argsort(table[_TURN, leader], kind="stable")


@lean_kernel
def _eliminate(table: Ints, lists: Ints, score: Floats, winner: Ints, progress: Ints, power: float) -> None:
    """Go on until no node is left, or `lists` may be too short. `progress` is the nodes left and the length used."""
    size, weight, degree = len(score), table[_WEIGHT], table[_DEGREE]
    for node in range(size if progress[0] == size else 0):
        _rescore(score, winner, node, 1.0 * degree[node] * degree[node])
    while progress[0] and progress[1] + size <= len(lists):
        pivot = winner[1]
        members = at(lists, progress[1])
        table[_TURN, pivot] = -progress[0]
        progress[0] -= weight[pivot]
        count = _form_element(table, lists, pivot, progress[1])
        progress[1] += count
        _rescore(score, winner, pivot, np.inf)
        for k in range(count):
            _prune(table, lists, pivot, members[k])
            _merge_twin(table, pivot, members[k])
        for k in range(count):
            node = members[k]
            clique = table[_SIZE, pivot] - weight[node]
            degree[node] = min(min(degree[node], table[_OUTSIDE, node]) + clique, progress[0] - weight[node])
            fill = 1.0 * (degree[node] - clique) * (degree[node] + clique)
            _rescore(score, winner, node, fill / math.pow(weight[node], power) if weight[node] else np.inf)


@lean_kernel
def _rescore(score: Floats, winner: Ints, node: int, fill: float) -> None:
    """`winner` is a knock-out tournament, whose root has the lowest score."""
    score[node] = fill
    match = (len(score) + node) // 2
    while match:
        left, right = winner[2 * match], winner[2 * match + 1]
        winner[match] = left if score[left] <= score[right] else right
        match //= 2


@lean_kernel
def _form_element(table: Ints, lists: Ints, pivot: int, free: int) -> int:
    """List the pivot's neighbours from `free` on, and weigh what each older element has beyond them."""
    weight, size, seen, start = table[_WEIGHT], table[_SIZE], table[_SEEN], table[_START]
    weight[pivot] = count = 0
    for k in range(table[_LENGTH, pivot]):
        item = lists[start[pivot] + k]
        is_element = k < table[_N_ELEMENTS, pivot]
        nodes = at(lists, start[item] if is_element else start[pivot] + k)
        for i in range(table[_LENGTH, item] * (size[item] > 0) if is_element else 1):
            if weight[nodes[i]] and seen[nodes[i]] != pivot:
                seen[nodes[i]], lists[free + count] = pivot, nodes[i]
                size[pivot] += weight[nodes[i]]
                count += 1
        size[item] *= not is_element
    start[pivot], table[_LENGTH, pivot] = free, count
    for k in range(count):
        node = lists[free + k]
        for i in range(table[_N_ELEMENTS, node]):
            element = lists[start[node] + i]
            if seen[element] != pivot:
                seen[element], table[_OUTSIDE, element] = pivot, size[element]
            table[_OUTSIDE, element] -= weight[node]
    return count


@lean_kernel
def _prune(table: Ints, lists: Ints, pivot: int, node: int) -> None:
    """Replace with the new element all that it covers in the node's list."""
    items, kept, n_elements, outside, checksum = at(lists, table[_START, node]), 0, 0, 0, 0
    for k in range(table[_LENGTH, node]):
        item = items[k]
        if k < table[_N_ELEMENTS, node]:
            beyond = table[_OUTSIDE, item] * (table[_SIZE, item] > 0)
            table[_SIZE, item] *= beyond > 0
            n_elements += beyond > 0
        else:
            beyond = table[_WEIGHT, item] * (table[_SEEN, item] != pivot)
        if beyond > 0:
            items[kept] = item
            kept, outside, checksum = kept + 1, outside + beyond, checksum + (item + 1) * (item * item + 12345)
    items[kept] = items[n_elements]
    items[n_elements] = pivot
    table[_LENGTH, node], table[_N_ELEMENTS, node] = kept + 1, n_elements + 1
    table[_OUTSIDE, node], table[_CHECKSUM, node] = outside, checksum


@lean_kernel
def _merge_twin(table: Ints, pivot: int, node: int) -> None:
    """Merge the node with the last one whose checksum was the same. A false match would only add a little fill."""
    bucket = table[_CHECKSUM, node] % table.shape[1]
    while table[_MARK, bucket] == pivot:
        twin = table[_BUCKET, bucket]
        if table[_CHECKSUM, twin] == table[_CHECKSUM, node]:
            table[_WEIGHT, twin] += table[_WEIGHT, node]
            table[_WEIGHT, node], table[_LEADER, node] = 0, twin
            return
        bucket = (bucket + 1) % table.shape[1]
    table[_MARK, bucket], table[_BUCKET, bucket] = pivot, node
