"""Where the search for the latent field's mode begins."""

import numpy as np
from scipy import sparse

from elgm.effects.fixed import Fixed
from elgm.engine.arrays import Floats
from elgm.engine.evaluation.many import run_many
from elgm.expressions import Placed
from elgm.model.binding import Binding
from elgm.model.structure import walk
from elgm.model.tracing import Tracer

_MOST_COEFFICIENTS = 2000


def latent_start(binding: Binding, theta: Floats) -> Floats:
    """Zero, but with an intercept moved to the level of the data wherever a likelihood asks for that.

    From far away, a mixture or a heavy tail can explain every observation as an outlier, and stay there.
    """
    start = np.zeros(binding.parameters.n_latent)
    for name, y in binding.responses.items():
        likelihood = binding.structure.likelihoods[name]
        if not len(y) or (typical := likelihood._typical(y)) is None:
            continue
        argument, expression = next(iter(binding.structure.arguments[name].items()))
        placed = Placed(expression, likelihood.table)
        if (direction := _intercept(binding, placed)) is not None and not start[direction != 0].any():
            is_positive = argument in likelihood._ranges()
            start += direction * _shift(binding, placed, np.append(start, theta), direction, typical, is_positive)
    return start


def _intercept(binding: Binding, placed: Placed) -> Floats | None:
    """Coefficients that add 1 to a fixed effect of this expression in every row."""
    for item in walk([placed]):
        if isinstance(effect := item.expression, Fixed):
            name = binding.structure.name_of(effect)
            if 0 < binding.layouts[name].size <= _MOST_COEFFICIENTS:
                design = sparse.csr_array(effect._design(binding.layouts[name], binding.tables[item.table]))
                own = np.linalg.lstsq((design.T @ design).toarray(), design.sum(axis=0), rcond=1e-15)[0]
                if np.allclose(design @ own, 1.0, atol=1e-3):
                    direction = np.zeros(binding.parameters.n_latent)
                    direction[binding.slices[name]] = own
                    return direction
    return None


def _shift(binding: Binding, placed: Placed, at: Floats, direction: Floats, typical: float, as_log: bool) -> float:
    """How far along the direction the expression is typical, if it or its log is linear there, and else 0."""
    tracer, step = Tracer(binding, binding.tables), np.pad(direction, (0, len(at) - len(direction)))
    program = tracer.compile(tracer.rows(placed, "the mean"))
    with np.errstate(all="ignore"):
        means = run_many(program, at + np.outer([0, 1, 2], step)).mean(axis=1)
        first, second, third, wanted = (np.log if as_log else np.asarray)(np.append(means, typical))
        shift = (wanted - first) / (second - first)
    return float(shift) if np.isfinite(shift) and np.isclose(third - second, second - first, rtol=1e-3) else 0.0
