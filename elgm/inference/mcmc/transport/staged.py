"""Small groups, generated block by block. Blocks with the least certain scales come first, and the rest absorb them."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from elgm.engine.arrays import Bools, Floats, Ints
from elgm.inference.mcmc.transport.assembly import Built, Layout
from elgm.inference.mcmc.transport.elimination import LARGE, Conditionals, Turn, eliminate
from elgm.inference.mcmc.transport.matrices import as_rows, as_triplets
from elgm.inference.mcmc.transport.quadratic import MOST_TERMS, Quadratic, Scales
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
        self._scales, self._plausible, families = scales, weights, []
        self._turns: list[tuple[Ints, Floats]] = []
        for block in scales.blocks:
            if suits_rotation(block):
                known = list({id(vectors): vectors for _, vectors in self._turns}.values())
                vectors = find_rotation(scales.problem, block, weights, known)
                self._turns += [(levels, vectors) for levels in block.elements.reshape(-1, len(vectors))]
                families.append(rotate(scales.problem, block, vectors))
            else:
                families.append(block.family)
        self._prior = scales.total(families)
        labels = csgraph.connected_components(self._prior.pattern)[1]
        self._group = np.unique(labels, return_index=True)[1][labels]  # Each is known by its first member.

    @staticmethod
    def nanoseconds(scales: Scales) -> float:
        shapes = [block.elements.shape for block in scales.blocks if suits_rotation(block)]
        parts, copies, levels = np.reshape(shapes, (-1, 3)).T.astype(float)
        if not 0 < scales.problem.n_latent <= _MOST_VALUES or (levels > _MOST_LEVELS).any():
            return np.inf
        dense = (copies * levels**2) @ (parts + 1.5 * (levels > LARGE)) + (
            copies @ (levels * (levels <= LARGE))
        ) ** 2 / 2
        whole = sum(elements.size**3 for family, elements in scales.blocks if len(family.outputs) > MOST_TERMS)
        analysis = scales.problem.objective.analysis
        return 0.3 * dense + 0.2 * whole + 1.5 * analysis.column_counts.sum() + 60 * analysis.size

    def build(self, data: Quadratic, weights: Floats) -> Built | None:
        inverse = self._scales.problem.inverse_basis
        data = Quadratic(sparse.csr_array(inverse.T @ data.hessian @ inverse), inverse.T @ data.information)
        unread = self._find_unread(data, weights[0])
        order, starts = self._arrange(unread)
        members = sparse.csr_array((1.0 * ~unread, (np.arange(len(order)), self._group)), shape=data.hessian.shape)
        layout = Layout.of(self._prior.pattern + members @ members.T, order)
        mix, first = layout.mix(self._prior), int(unread.sum())
        if (
            found := self._conditionals(data, layout, mix @ weights[0], first, starts[starts >= first] - first)
        ) is None:
            return None
        read = sparse.eye_array(len(order), format="csr")[order[first:]]
        fixed = layout.flatten(Quadratic(read.T @ found.own.hessian @ read, read.T @ found.own.information))
        rows = [sparse.block_diag([sparse.csr_array((first, first)), own]) for own in (found.coupling, found.pulls)]
        transport = layout.transport(mix, fixed, starts)
        transport = transport._replace(coupling=as_rows(sparse.vstack(rows)), output=as_triplets(inverse[:, order]))
        rank = np.argsort(order)
        turns = [(rank[levels[0]], 1, vectors) for levels, vectors in self._turns]
        return _with_squares(transport, turns + [(first + at.stop - 1, 3, own) for at, own in found.spreads]), order

    def components(self, coordinates: Floats) -> Floats:
        latent = np.array(self._scales.problem.to_latent(coordinates))
        for levels, vectors in self._turns:
            latent[:, levels] = np.linalg.solve(vectors, latent[:, levels].T).T
        return latent

    def _find_unread(self, data: Quadratic, weights: Floats) -> Bools:
        prior = self._prior.at(weights)
        unread = (abs(data.hessian).sum(axis=1) == 0) & (prior.hessian.diagonal() > 0) & (prior.information == 0)
        for levels, _ in self._turns:
            unread[levels] = unread[levels].all()
        # Something is always left to eliminate.
        return unread & ~unread.all()

    def _arrange(self, unread: Bools) -> tuple[Ints, Ints]:
        """The order of elimination, and where its groups start. A few draws would judge it worse than the mode does."""
        layout = Layout.of(self._prior.pattern, np.argsort(~unread, kind="stable"))
        mix, key = layout.mix(self._prior), self._group.copy()
        log_precisions = np.log([layout.factor(mix @ row)[1] + 1e-300 for row in self._plausible])
        spread = np.nan_to_num(log_precisions.std(axis=0))[np.argsort(layout.order)] * ~unread
        doubt, block, is_large = np.zeros((3, len(unread)))
        for number, (_, elements) in enumerate(self._scales.blocks):
            doubt[elements] = spread[elements].sum() / max((~unread[elements]).sum(), 1)
            block[elements], is_large[elements] = 1 + number, elements[0].size > LARGE
        for levels, _ in self._turns:
            key[levels] = levels
        # An intercept that absorbed a large block would couple all its values.
        order = np.lexsort([key, block, doubt.round(9), -is_large, ~unread])
        return order, np.flatnonzero(np.diff(2 * key[order] + unread[order], prepend=-1))

    def _conditionals(
        self, data: Quadratic, layout: Layout, prior: Floats, first: int, starts: Ints
    ) -> Conditionals | None:
        """Of the values from `first` on, whose prior is what remains when the others are integrated out."""
        read, triangle, rank = layout.order[first:], layout.triangle, np.argsort(layout.order) - first
        entries, pivots = layout.factor(prior)
        unit = sparse.csc_array((entries, triangle.row.astype(int), triangle.pointer.astype(int)))[first:, first:]
        marginal = Quadratic(sparse.csr_array(unit @ sparse.diags_array(pivots[first:]) @ unit.T), prior[-len(read) :])
        turns = [Turn(slice(rank[at[0]], rank[at[-1]] + 1), vectors) for at, vectors in self._turns if rank[at[0]] >= 0]
        return eliminate(Quadratic(data.hessian[read][:, read], data.information[read]), marginal, starts, turns)


def _with_squares(transport: Transport, squares: list[tuple[int, int, Floats]]) -> Transport:
    """Each comes with its group's start and its column in `groups`. Equal ones are shared, and so stay in the cache."""
    groups = transport.groups
    offsets: dict[bytes, int] = {}
    for start, column, matrix in squares:
        offset = offsets.setdefault(matrix.astype(np.float32).tobytes(), sum(map(len, offsets)) // 4)
        groups[np.searchsorted(groups[:, 0], start), column : column + 2] = len(matrix), offset
    return transport._replace(squares=np.frombuffer(b"".join(offsets), dtype=np.float32).copy())
