"""Infinite series, for traced, plain and autograd arrays alike."""

import math

import autograd.numpy as anp
import numpy as np
from autograd.tracer import getval, isbox

from elgm.engine.blocks import wright
from elgm.engine.tracing.rows import Rows
from elgm.engine.tracing.traced import Array, Numeric, Traced, on_one_tape
from elgm.maths import gammaln


def log_wright(u: Numeric, a: Numeric) -> Array:
    """The log of the sum over j >= 1 of exp(j u) / (j! Gamma(j a)), for a > 0: the series in Tweedie's density."""
    shape = np.broadcast_shapes(anp.shape(u), anp.shape(a))
    if isinstance(u, Traced) or isinstance(a, Traced):
        first, second = (argument.broadcast_to(shape).ravel() for argument in on_one_tape([u, a]))
        return _traced_wright(first, second).reshape(shape)
    at_u, at_a = (np.broadcast_to(getval(argument), shape).astype(np.float64) for argument in (u, a))
    if not (isbox(u) or isbox(a)):
        return wright.derivatives(at_u.ravel(), at_a.ravel(), [(0, 0)]).reshape(shape)
    j, gap = wright.places(at_u, at_a)
    terms = j * u - gammaln(j * a) - gammaln(j + 1)
    largest = getval(terms).max(axis=0)
    return largest + anp.log(gap * anp.sum(anp.exp(terms - largest), axis=0))


def _traced_wright(u: Traced, a: Traced) -> Traced:
    """Taylor's polynomial about the arguments' own values, with only those terms whose derivatives are ever taken."""
    tape = u.tape
    nodes = np.array([tape.variable_part(u.rows), tape.variable_part(a.rows)])
    shift = np.array([u.rows.constant, a.rows.constant])
    _, distinct, copies = np.unique(np.vstack([nodes, shift]), return_index=True, return_inverse=True, axis=1)
    most_u, most_a = (0 if x.is_constant else 3 if x.moves else 1 for x in (u, a))
    most = max(most_u, most_a)
    orders = [(i, k) for i in range(most_u + 1) for k in range(most_a + 1) if i + k <= most]
    inputs = nodes[:, distinct].ravel()
    outputs = Traced(tape, tape.block(wright.WrightCoefficients(shift[:, distinct], orders), inputs))
    in_u, in_a = (Traced(tape, Rows.plain(inputs)) - outputs[: len(inputs)]).reshape(2, len(distinct))
    coefficients = outputs[len(inputs) :].reshape(len(orders), len(distinct))
    total = coefficients[0]
    for (i, k), coefficient in list(zip(orders, coefficients, strict=True))[1:]:
        total = total + math.prod([in_u] * i + [in_a] * k, start=coefficient / (math.factorial(i) * math.factorial(k)))
    return total[copies.ravel()]
