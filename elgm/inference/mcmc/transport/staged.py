"""Small groups, generated block by block. Blocks with the least certain scales come first, and the rest absorb them."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from elgm.engine.arrays import Bools, Floats, Ints
from elgm.inference.mcmc.transport.assembly import Layout
from elgm.inference.mcmc.transport.elimination import Conditionals, eliminate
from elgm.inference.mcmc.transport.matrices import as_rows, as_triplets
from elgm.inference.mcmc.transport.quadratic import Quadratic, Scales
from elgm.inference.mcmc.transport.rotations import find_rotation, rotate, suits_rotation
from elgm.inference.mcmc.transport.sweep import Transport

# Building it takes a dense matrix of nearly this order, and the eigenvectors of each large block.
_MOST_VALUES, _MOST_LEVELS = 16_000, 3000


class Staged:
    """A group is what a prior ties together, once each large block has been rotated.

    Values that no data read, such as BYM2's structured part, are generated last, each given the rest of its group.
    """

    name = "dense"

    def __init__(self, scales: Scales, weights: Floats) -> None:
        self._scales, families = scales, []
        self._turns: list[tuple[Ints, Floats]] = []
        for block in scales.blocks:
            if suits_rotation(block):
                vectors = find_rotation(scales.problem, block, weights)
                self._turns += [(levels, vectors) for levels in block.elements.reshape(-1, len(vectors))]
                families.append(rotate(scales.problem, block, vectors))
            else:
                families.append(block.family)
        self._prior = scales.total(families)
        labels = csgraph.connected_components(self._prior.pattern)[1]
        self._group = np.unique(labels, return_index=True)[1][labels]  # Each is known by its first member.

    @staticmethod
    def nanoseconds(scales: Scales) -> float:
        rotated = [block.elements for block in scales.blocks if suits_rotation(block)]
        size, dense = scales.problem.n_latent, sum(elements[0].size for elements in rotated)
        if not 0 < size <= _MOST_VALUES or any(elements.shape[2] > _MOST_LEVELS for elements in rotated):
            return np.inf
        rotations = sum(elements.size * elements.shape[2] for elements in rotated)
        whole = sum(
            block.elements.size**3 for block in scales.blocks if len(block.family.outputs) > block.elements.size
        )
        sparse_part = scales.problem.objective.analysis.column_counts.sum()
        return 0.35 * (dense**2 / 2 + rotations) + 0.2 * whole + 1.5 * sparse_part + 60 * size

    def build(self, data: Quadratic, weights: Floats) -> tuple[Transport, Ints]:
        inverse = self._scales.problem.inverse_basis
        data = Quadratic(sparse.csr_array(inverse.T @ data.hessian @ inverse), inverse.T @ data.information)
        unread = (abs(data.hessian).sum(axis=1) == 0) & (self._prior.pattern.sum(axis=1) > 0)
        for levels, _ in self._turns:
            unread[levels] = unread[levels].all()
        order, starts = self._arrange(unread, weights)
        members = sparse.csr_array((1.0 * ~unread, (np.arange(len(order)), self._group)), shape=data.hessian.shape)
        layout = Layout.of(self._prior.pattern + members @ members.T, order)
        mix, first = layout.mix(self._prior), int(unread.sum())
        own, coupling = self._conditionals(data, layout, mix @ weights[0], first, starts[starts >= first] - first)
        read = sparse.eye_array(len(order), format="csr")[order[first:]]
        fixed = layout.flatten(Quadratic(read.T @ own.hessian @ read, read.T @ own.information))
        coupling = sparse.block_diag([sparse.csr_array((first, first)), coupling], format="csr")
        transport = layout.transport(mix, fixed, starts)
        transport = transport._replace(coupling=as_rows(coupling), output=as_triplets(inverse[:, order]))
        return self._with_turns(transport, np.argsort(order), starts), order

    def components(self, coordinates: Floats) -> Floats:
        latent = np.array(self._scales.problem.to_latent(coordinates))
        for levels, vectors in self._turns:
            latent[:, levels] = np.linalg.solve(vectors, latent[:, levels].T).T
        return latent

    def _arrange(self, unread: Bools, weights: Floats) -> tuple[Ints, Ints]:
        """The order of elimination, and where its groups start."""
        layout = Layout.of(self._prior.pattern, np.argsort(~unread, kind="stable"))
        mix, doubt, block, key = (
            layout.mix(self._prior),
            np.zeros(len(unread)),
            np.zeros(len(unread)),
            self._group.copy(),
        )
        doubt[layout.order] = np.nan_to_num(
            np.log([layout.factor(mix @ row)[1] + 1e-300 for row in weights]).std(axis=0)
        )
        for number, (_, elements) in enumerate(self._scales.blocks):
            own = elements.ravel()
            doubt[own], block[own] = doubt[own][~unread[own]].sum() / max((~unread[own]).sum(), 1), 1 + number
        for levels, _ in self._turns:
            key[levels] = levels
        order = np.lexsort([key, block, doubt.round(9), ~unread])
        return order, np.flatnonzero(np.diff(2 * key[order] + unread[order], prepend=-1))

    def _conditionals(self, data: Quadratic, layout: Layout, prior: Floats, first: int, starts: Ints) -> Conditionals:
        """Of the values from `first` on, whose prior is what remains when the others are integrated out."""
        read, triangle, rank = layout.order[first:], layout.triangle, np.argsort(layout.order) - first
        if not len(read):
            return Conditionals(Quadratic(sparse.csr_array((0, 0)), np.zeros(0)), sparse.csr_array((0, 0)))
        entries, pivots = layout.factor(prior)
        unit = sparse.csc_array((entries, triangle.row.astype(int), triangle.pointer.astype(int)))[first:, first:]
        marginal = Quadratic(sparse.csr_array(unit @ sparse.diags_array(pivots[first:]) @ unit.T), prior[-len(read) :])
        turns = [(slice(rank[at[0]], rank[at[-1]] + 1), vectors) for at, vectors in self._turns if rank[at[0]] >= 0]
        return eliminate(Quadratic(data.hessian[read][:, read], data.information[read]), marginal, starts, turns)

    def _with_turns(self, transport: Transport, rank: Ints, starts: Ints) -> Transport:
        """Blocks with the same rotation share it, which keeps it in the cache."""
        offsets: dict[bytes, int] = {}
        for levels, vectors in self._turns:
            offset = offsets.setdefault(vectors.astype(np.float32).tobytes(), sum(map(len, offsets)) // 4)
            transport.groups[np.searchsorted(starts, rank[levels[0]]), 1:] = len(vectors), offset
        return transport._replace(rotations=np.frombuffer(b"".join(offsets), dtype=np.float32).copy())
