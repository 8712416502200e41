"""An importance proposal that is learned from the gradients of the target.

It is the product of the profiles along the axes, times a bounded correction: polynomials in each coordinate's
distribution function, alone and in the pairs that interact most. A node gives one equation for each coordinate, so a
hundred nodes teach far more than their weights would, even when those weights are poor.
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre
from scipy import linalg

from elgm.engine.arrays import Floats
from elgm.inference.importance.grid_density import GridDensity, Pair, elimination_order
from elgm.inference.laplace.profiles import cumulative

_CELLS = 160
_SINGLE_DEGREE, _PAIR_DEGREE = 7, 4
# The polynomials are in the distribution function of the profile to this power, so they reach into its tails.
_REACH = 0.4


@dataclass(frozen=True, eq=False)
class _Axis:
    grid: Floats
    log_density: Floats

    def edges(self, covered: Floats) -> Floats:
        """Cells that are narrowest where the profile is highest."""
        grid = np.linspace(covered.min(initial=self.grid[0]), covered.max(initial=self.grid[-1]), 2000)
        fineness = np.maximum(0.2 * np.interp(grid, self.grid, self.log_density), -3.0)
        return np.interp(np.linspace(0, 1, _CELLS + 1), cumulative(grid, fineness), grid)

    def slope(self, z: Floats) -> Floats:
        return np.interp(z, self.grid, np.gradient(self.log_density, self.grid))

    def polynomials(self, z: Floats) -> tuple[Floats, Floats]:
        """Their values and derivatives at each z, without the constant one."""
        squashed = 2 * cumulative(self.grid, _REACH * self.log_density) - 1
        u, rate = np.interp(z, self.grid, squashed), np.interp(z, self.grid, np.gradient(squashed, self.grid))
        derivatives = legendre.legvander(u, _SINGLE_DEGREE - 1) @ legendre.legder(np.eye(_SINGLE_DEGREE + 1))
        values = np.asarray(legendre.legvander(u, _SINGLE_DEGREE), dtype=np.float64)
        return values[:, 1:], rate[:, None] * derivatives[:, 1:]


class ProposalFamily:
    """The proposals for one set of profiles, in the coordinates along their axes."""

    def __init__(self, profiles: list[tuple[Floats, Floats]], covered: Floats) -> None:
        """Each profile is a grid and its log density. The cells span those grids, and every row of `covered`."""
        self._axes = [_Axis(*profile) for profile in profiles]
        self._edges = np.array([axis.edges(z) for axis, z in zip(self._axes, covered.T, strict=True)])
        middles = (self._edges[:, 1:] + self._edges[:, :-1]) / 2
        on_grid = list(zip(self._axes, middles, strict=True))
        self._base = np.array([np.interp(z, axis.grid, axis.log_density) for axis, z in on_grid])
        self._values = np.array([axis.polynomials(z)[0] for axis, z in on_grid])

    def tempered(self, power: float) -> GridDensity:
        """The product of the profiles, widened to explore."""
        return GridDensity(self._edges, power * self._base, {})

    def fitted(self, points: Floats, log_density: Floats, gradients: Floats, power: float = 1.0) -> GridDensity:
        """The member whose log density is nearest to these values and gradients, to a power."""
        own = list(zip(self._axes, points.T, strict=True))
        values, derivatives = np.array([axis.polynomials(z) for axis, z in own]).swapaxes(0, 1)
        slopes = gradients.T - np.array([axis.slope(z) for axis, z in own])
        levels = log_density - sum(np.interp(z, axis.grid, axis.log_density) for axis, z in own)
        # A steep gradient or a low density marks a place where the proposal need not be precise.
        drop = np.maximum(np.quantile(log_density, 0.75) - log_density, 0.0)
        relevance = 1 / (1 + (gradients.T / 2) ** 2), 1 / (1 + (drop / 4) ** 2)
        regression = _Regression(values, derivatives, slopes, levels, relevance)
        for _ in range(3):
            regression.add_pairs()
            regression.solve()
        regression.solve()
        low = self._values[:, :, :_PAIR_DEGREE]
        single = self._base + np.einsum("jcd,jd->jc", self._values, regression.single)
        paired = {(j, k): power * (low[j] @ table @ low[k].T) for (j, k), table in regression.paired.items()}
        return GridDensity(self._edges, power * single, paired)


class _Regression:
    """Robust, penalised fit of `target[j]` to the terms' derivatives in coordinate j, and of `levels` to the terms.

    Gradients give the shape. The levels tie together places that are far apart.
    """

    def __init__(
        self, values: Floats, derivatives: Floats, target: Floats, levels: Floats, relevance: tuple[Floats, Floats]
    ) -> None:
        self._values, self._derivatives, self._target, self._levels = values, derivatives, target, levels
        self._relevance, self._level_relevance = relevance
        self._residual = target
        self.paired: dict[Pair, Floats] = {}
        self.single: Floats = np.zeros((len(target), _SINGLE_DEGREE))
        self.solve()

    def _weights(self) -> Floats:
        """Those of a Student-t error, whose scale is estimated for each coordinate."""
        squares = self._relevance * self._residual**2
        return self._relevance / (0.03**2 + 2 * np.median(squares, axis=1, keepdims=True) + squares / 6)

    def _pair_design(self, pair: Pair, j: int) -> Floats:
        first, second = ((self._derivatives if k == j else self._values)[k, :, :_PAIR_DEGREE] for k in pair)
        return (first[:, :, None] * second[:, None, :]).reshape(len(first), -1)

    def solve(self) -> None:
        size, pairs, weights = len(self._target), list(self.paired), self._weights()
        degree = np.arange(1.0, _SINGLE_DEGREE + 1)
        pair_degree = np.outer(degree[:_PAIR_DEGREE], degree[:_PAIR_DEGREE]).ravel()
        normal = np.diag(np.concatenate([np.tile(degree, size), np.tile(pair_degree, len(pairs))]) ** 2 / 25)
        right, equations = np.zeros(len(normal)), []
        single_places, pair_places = np.split(np.arange(len(normal)), [size * _SINGLE_DEGREE])
        for j in range(size):
            own = [number for number, pair in enumerate(pairs) if j in pair]
            design = np.hstack([self._derivatives[j], *(self._pair_design(pairs[number], j) for number in own)])
            places = np.concatenate(
                [single_places.reshape(size, -1)[j], pair_places.reshape(-1, _PAIR_DEGREE**2)[own].ravel()]
            )
            normal[np.ix_(places, places)] += (design.T * weights[j]) @ design
            right[places] += (design.T * weights[j]) @ self._target[j]
            equations.append((design, places))
        design = np.hstack([*self._values, *(self._pair_design(pair, -1) for pair in pairs)])
        design -= np.average(design, axis=0, weights=self._level_relevance)
        normal += (design.T * self._level_relevance) @ design
        right += (design.T * self._level_relevance) @ (self._levels - self._levels.mean())
        solution = linalg.cho_solve(linalg.cho_factor(normal, check_finite=False), right, check_finite=False)
        self._residual = self._target - np.array([design @ solution[places] for design, places in equations])
        self.single = solution[single_places].reshape(size, -1)
        self.paired = dict(zip(pairs, solution[pair_places].reshape(-1, _PAIR_DEGREE, _PAIR_DEGREE), strict=True))

    def add_pairs(self) -> None:
        """Take on the pairs that would remove most of the residual, where the grid can still be summed exactly."""
        size, count = self._target.shape
        root = np.sqrt(self._relevance)
        spread = 3 * np.sqrt(np.mean(self._relevance * self._residual**2, axis=1, keepdims=True))
        residual = np.clip(root * self._residual, -spread, spread)
        # A pair's terms in the equations of j are products of some of j's derivatives and some of the other's values.
        own, other = root[:, :, None] * self._derivatives[:, :, :2], self._values[:, :, :3]
        n_terms = own.shape[2] * other.shape[2]
        pull = _sum_products(residual[:, :, None] * own, other).reshape(size, size, n_terms, 1)
        normal = _sum_products(*(each[..., None] * each[..., None, :] for each in (own, other)))
        normal = normal.swapaxes(3, 4).reshape(size, size, n_terms, n_terms) + 1e-3 * np.eye(n_terms)
        explained = (pull * np.linalg.solve(normal, pull)).sum(axis=(2, 3))
        # Chance alone explains about one residual's square for each term.
        gain = (explained - 2 * n_terms * np.mean(residual**2, axis=1, keepdims=True)) / count
        gain = np.triu(gain + gain.T, 1)
        for flat in np.argsort(-gain, axis=None)[: max(size // 2, 3)]:
            pair = int(flat // size), int(flat % size)
            if gain[pair] > 1e-3 and elimination_order(size, [*self.paired, pair]) is not None:
                self.paired.setdefault(pair, np.zeros((_PAIR_DEGREE, _PAIR_DEGREE)))


def _sum_products(first: Floats, second: Floats) -> Floats:
    """Over the nodes, which are each array's second axis. The two coordinates' axes come first in the result."""
    return np.moveaxis(np.tensordot(first, second, (1, 1)), first.ndim - 1, 1)
