"""The two designs that keep the order of the problem's own sparse factor."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from elgm.engine.arrays import Bools, Floats
from elgm.inference.mcmc.transport.assembly import Built, Layout
from elgm.inference.mcmc.transport.matrices import as_rows
from elgm.inference.mcmc.transport.quadratic import MOST_TERMS, BlockPrior, Family, Quadratic, Scales

# Shares of the priors that may be held at their central values, to outweigh data that curve downwards at any theta.
_HELD_SHARES = (1e-9, 0.01, 0.04, 0.15, 0.4)


class Exact:
    """One group: the Hessian is factorised afresh at every theta."""

    name = "exact"

    def __init__(self, scales: Scales, _weights: Floats) -> None:
        self._scales, analysis = scales, scales.problem.objective.analysis
        followed = scales.total([scales.prior, scales.data or scales.total([])])
        pattern = analysis.symmetric(np.ones(len(analysis.row))) + followed.pattern
        self._layout = Layout.of(pattern, analysis.pattern.order.astype(np.int64))
        self._prior, self._data = self._layout.mix(scales.prior), self._layout.mix(scales.data or scales.total([]))

    @staticmethod
    def nanoseconds(scales: Scales) -> float:
        analysis = scales.problem.objective.analysis
        return 0.6 * analysis.operations + 12 * analysis.column_counts.sum() + 30 * analysis.size

    def build(self, data: Quadratic, weights: Floats) -> Built | None:
        scales, layout = self._scales, self._layout
        prior = scales.prior.at(weights[0])
        held = next((share for share in _HELD_SHARES if scales.factor(data.plus(prior, share).hessian)), None)
        if held is None:
            return None
        fixed, followed = layout.flatten(data), self._data @ weights[0]
        fixed = np.where(abs(fixed - followed) > 1e-9 * abs(followed), fixed - followed, 0.0)
        fixed += held * (self._prior @ weights[0])
        return layout.transport((1 - held) * self._prior + self._data, fixed, np.zeros(1, dtype=np.int64)), layout.order

    def components(self, coordinates: Floats) -> Floats:
        return coordinates


class Frozen:
    """The factor at the central theta. Only its pivots follow the priors, to first order in their precisions."""

    name = "sparse"

    def __init__(self, scales: Scales, _weights: Floats) -> None:
        self._scales, size = scales, scales.problem.n_latent
        self._layout = Layout.of(sparse.eye_array(size), scales.problem.objective.analysis.pattern.order.astype(int))
        self._labels = csgraph.connected_components(scales.prior.pattern)[1][self._layout.order]

    @staticmethod
    def nanoseconds(scales: Scales) -> float:
        analysis = scales.problem.objective.analysis
        return 1.5 * analysis.column_counts.sum() + 50 * analysis.size

    def build(self, data: Quadratic, weights: Floats) -> Built | None:
        scales, layout, size = self._scales, self._layout, len(self._labels)
        hessian, information = data.plus(scales.prior.at(weights[0]))
        if (factor := scales.factor(hessian)) is None:
            return None
        lower, centre = factor.lower(), factor.solve(information)[layout.order]
        pivots = lower.diagonal() ** 2
        unit = sparse.triu((lower @ sparse.diags_array(pivots**-0.5)).T, 1, format="coo")
        # The data's pull on a value weakens as its prior tightens. That of its neighbours in the prior does not.
        within = self._labels[unit.row] == self._labels[unit.col]
        carry, coupling = _select(unit, within), sparse.diags_array(pivots) @ _select(unit, ~within)
        blocks = [block for block in scales.blocks if len(block.family.outputs) <= MOST_TERMS]
        mix = layout.mix(scales.total([self._pivots(block, hessian, pivots) for block in blocks]))
        followed = (mix @ weights[0])[:size]
        fixed = np.maximum(pivots - followed, 0.0)
        information = (fixed + followed) * (centre + carry @ centre) + coupling @ centre
        transport = layout.transport(mix, np.append(fixed, information), np.arange(size))
        transport = transport._replace(coupling=as_rows(coupling), carry=as_rows(carry), spill=as_rows(carry.T))
        return transport, layout.order

    def components(self, coordinates: Floats) -> Floats:
        return coordinates

    def _pivots(self, block: BlockPrior, hessian: sparse.csr_array, pivots: Floats) -> Family:
        """The slopes of the block's own pivots in its weights, by differences."""
        family, own = block.family, np.flatnonzero(np.isin(self._layout.order, block.elements))
        slopes, sd = np.zeros((len(own), self._scales.n_weights)), sparse.diags_array(hessian.diagonal() ** -0.5)
        for output, term in zip(family.outputs, family.terms(), strict=True):
            if term.hessian.nnz:
                step = 1e-7 / abs(sd @ term.hessian @ sd).max()
                moved = self._scales.factor(hessian + step * term.hessian)
                slopes[:, output] = (moved.lower().diagonal() ** 2 - pivots)[own] / step if moved else 0.0
        return Family(family.size, self._layout.order[own], self._layout.order[own], sparse.csr_array(slopes))


def _select(matrix: sparse.coo_array, kept: Bools) -> sparse.csr_array:
    kept = kept & (matrix.data != 0)
    return sparse.csr_array((matrix.data[kept], (matrix.row[kept], matrix.col[kept])), shape=matrix.shape)
