"""What the designs of a transport share: laying quadratics out on one triangle."""

from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from elgm.engine.arrays import Floats, Ints, as_index
from elgm.inference.mcmc.transport.ldl import Triangle, factorise, place, plan_triangle
from elgm.inference.mcmc.transport.matrices import NO_ROWS, Triplets, as_triplets
from elgm.inference.mcmc.transport.quadratic import Family, Quadratic
from elgm.inference.mcmc.transport.sweep import Transport

# A transport, and the order of its components.
Built = tuple[Transport, Ints]


class Design(Protocol):
    """One way to trade a transport's accuracy for its cost."""

    name: str

    def build(self, data: Quadratic, weights: Floats) -> Built | None:
        """None if `data` curves too far downwards.

        `weights` has rows for plausible values of theta, of which the first is central and is that of `data`.
        """

    def components(self, coordinates: Floats) -> Floats:
        """For rows of coordinates, before they are put in order."""


class Layout(NamedTuple):
    order: Ints
    triangle: Triangle

    @classmethod
    def of(cls, pattern: sparse.sparray, order: Ints) -> "Layout":
        entries, rank = sparse.coo_array(pattern), np.argsort(order)
        ordered = sparse.coo_array((entries.data, (rank[entries.row], rank[entries.col])), shape=entries.shape)
        return cls(order, plan_triangle(ordered))

    def mix(self, family: Family) -> sparse.csr_array:
        """From the weights to the entries of the triangle and then of b."""
        rank, n_entries, entries = np.argsort(self.order), len(self.triangle.row), sparse.coo_array(family.mix)
        row, column = rank[family.row], rank[family.column]
        places = np.where(family.column < 0, n_entries + row, place(self.triangle, row, column))
        shape = (n_entries + len(rank), entries.shape[1])
        return sparse.csr_array((entries.data, (places[entries.row], entries.col)), shape=shape)

    def flatten(self, quadratic: Quadratic) -> Floats:
        return self.mix(Family.of(quadratic, 1)) @ np.ones(1)

    def factor(self, values: Floats) -> tuple[Floats, Floats]:
        """The entries of L, and D."""
        entries, diagonal = values[: len(self.triangle.row)].copy(), self.triangle.pointer[:-1]
        factorise(self.triangle, entries)
        pivots, entries[diagonal] = entries[diagonal], 1.0
        return entries, pivots

    def transport(self, mix: sparse.csr_array, fixed: Floats, starts: Ints) -> Transport:
        """With groups that begin at `starts`, and with no coupling, carry or rotation."""
        size, groups = len(self.order), np.zeros((len(starts) + 1, 5), dtype=np.uint32)
        groups[:, 0] = np.append(starts, size)
        constant = np.eye(1, mix.shape[1])[0]
        moving = mix @ sparse.diags_array(1 - constant)
        output = Triplets(as_index(self.order), as_index(np.arange(size)), np.ones(size))
        fixed, squares = fixed + mix @ constant, np.zeros(0, dtype=np.float32)
        return Transport(self.triangle, fixed, as_triplets(moving), groups, squares, NO_ROWS, NO_ROWS, NO_ROWS, output)
