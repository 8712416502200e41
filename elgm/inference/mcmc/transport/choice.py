"""Fits transports to points of the posterior, in the design that promises most for its cost."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from elgm.engine.arrays import Floats, Ints
from elgm.errors import FitError
from elgm.inference.laplace.hamiltonian import step_seconds
from elgm.inference.mcmc.transport.assembly import Design
from elgm.inference.mcmc.transport.factored import Exact, Frozen
from elgm.inference.mcmc.transport.quadratic import Quadratic, Scales
from elgm.inference.mcmc.transport.staged import Staged
from elgm.inference.mcmc.transport.sweep import N_ROWS, Transport, generate

DESIGNS: tuple[type[Exact] | type[Frozen] | type[Staged], ...] = (Frozen, Staged, Exact)
_THETAS_TESTED = 6
# With one hyperparameter, a divergence of this many nats about halves the mixing.
_HALVING_MISFIT = 4.0
_SECONDS_IN_PYTHON = 3e-4
# A test near the mode misses the funnels, so each design's cost is multiplied by its risk of those.
_RISKS = {Frozen: 1.5, Staged: 1.3, Exact: 1.0}
# Further out, a prior can be so sharp that subtracting it from the energy would leave only rounding error.
_FURTHEST = 4.0


class Fitted(NamedTuple):
    design: Design
    transport: Transport
    order: Ints
    seconds: float  # A rough cost of one step, counted and not timed.

    def components(self, coordinates: Floats) -> Floats:
        return self.design.components(coordinates)[:, self.order]


def choose_transport(scales: Scales, mode: Floats, theta: Floats) -> Fitted:
    """At the mode. `theta` has rows of plausible values, of which the first is the mode's.

    Designs are tried from the cheapest, until none could repay its cost by a better fit.
    """
    weights = scales.weights_at(theta)
    found: list[Fitted] = []
    shared = step_seconds(scales.problem) + 1e-5 + _SECONDS_IN_PYTHON * len(scales.weights.blocks)
    seconds = {kind: shared + 1e-9 * kind.nanoseconds(scales) for kind in DESIGNS}
    best = np.inf
    for kind in sorted(seconds, key=lambda kind: _RISKS[kind] * seconds[kind]):
        if _RISKS[kind] * seconds[kind] >= best:
            break
        design = kind(scales, weights)
        data, transport, order = _build(scales, design, mode[None], theta[:1], weights)
        misfit = 0.0 if kind is Exact else _misfit(scales, transport, data, weights)
        score = _RISKS[kind] * seconds[kind] * (1 + (misfit / _HALVING_MISFIT) ** 2 / max(theta.shape[1], 1))
        if score < best or not found:
            best, found = score, [Fitted(design, transport, order, seconds[kind])]
    return found[0]


def refit_transport(scales: Scales, fitted: Fitted, coordinates: Floats, theta: Floats) -> Fitted:
    """To the data's mean curvature over some draws."""
    middle = np.median(theta, axis=0)
    reach = 0.0 if scales.data else _FURTHEST
    weights = scales.weights_at(np.vstack([middle, theta]))
    _, transport, order = _build(
        scales, fitted.design, coordinates, np.clip(theta, middle - reach, middle + reach), weights
    )
    return fitted._replace(transport=transport, order=order)


def _build(
    scales: Scales, design: Design, coordinates: Floats, theta: Floats, weights: Floats
) -> tuple[Quadratic, Transport, Ints]:
    for data in _ever_firmer(scales, coordinates, theta, weights[0]):
        if np.isfinite(data.hessian.data).all() and (built := design.build(data, weights)):
            return data, *built
    raise FitError("NUTS found no finite curvature for the latent field. Give its effects firmer priors.")


def _ever_firmer(scales: Scales, coordinates: Floats, theta: Floats, weights: Floats) -> Iterator[Quadratic]:
    """The data's quadratic, then blends with its terms that curve upwards, then those with a growing diagonal."""
    yield (data := scales.data_near(coordinates, theta))
    convex = scales.data_near(coordinates, theta, convex=True)
    for share in (0.1, 0.3, 1.0):
        yield data.plus(convex.plus(data, -1.0), share)
    diagonal = abs(convex.plus(scales.prior.at(weights)).hessian.diagonal()) + abs(data.hessian.diagonal())
    for damping in 10.0 ** np.arange(-8, 4, 2):
        yield convex.plus(Quadratic(sparse.diags_array(diagonal), diagonal * coordinates.mean(axis=0)), damping)


def _misfit(scales: Scales, transport: Transport, data: Quadratic, weights: Floats) -> float:
    """What moving theta adds to the transport's Kullback-Leibler divergence from the quadratic's own normal.

    Their means are not compared, as the metric's shear will take up most of that difference.
    """
    size, divergences = len(data.information), []
    noises = np.random.default_rng(0).standard_normal((8, size))
    rows, factor, (field, centre) = np.zeros(N_ROWS * size), np.zeros(len(transport.fixed)), np.zeros((2, size))
    for row in weights[: 1 + _THETAS_TESTED]:
        hessian = data.hessian + scales.prior.at(row).hessian
        if scales.data:
            hessian += scales.data.at(row - weights[0]).hessian
        if exact := scales.factor(hessian):
            log_jacobian, squares = generate(transport, row, np.zeros(size), rows, factor, centre, False), 0.0
            for noise in noises:
                generate(transport, row, noise, rows, factor, field, False)
                squares += (field - centre) @ hessian @ (field - centre) / len(noises)
            divergences.append(0.5 * (squares - exact.log_determinant) - log_jacobian)
    added = np.mean(divergences[1:]) - divergences[0] if len(divergences) > 1 else 0.0
    return float(np.clip(np.nan_to_num(added, nan=np.inf), 0.0, 1e100))
