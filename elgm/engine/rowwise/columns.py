"""A table's columns in two arrays, and its linear predictors as kernels that take a tile of rows."""

from typing import NamedTuple

import numpy as np

from elgm.engine.arrays import Floats, Index, Ints
from elgm.engine.jit import lean_kernel
from elgm.engine.linalg.lapack import at

NONE = -1


class Columns(NamedTuple):
    """Predictor k is the sum of `terms[pointer[k]:pointer[k + 1]]`, each a row (input, index, value, count).

    A dense term has no index: it is `count` inputs from `input` on, times as many columns of values. A sparse term
    is the input that its column of indices names, counted from `input`, times its column of values if it has one.
    """

    values: Floats  # The data, and then dense designs and weights. It may have a few rows more than the table.
    indices: Index
    pointer: Ints
    terms: Ints


@lean_kernel
def predict(columns: Columns, predictor: int, inputs: Floats, first: int, out: Floats) -> None:
    """Add the predictor's values in the rows from `first` on."""
    terms, stride = columns.terms, columns.values.shape[1]
    for t in range(columns.pointer[predictor], columns.pointer[predictor + 1]):
        own, a, count = at(inputs, terms[t, 0]), at(columns.values, terms[t, 2] * stride + first), terms[t, 3]
        if terms[t, 1] != NONE:
            index, is_weighted = (
                at(columns.indices, terms[t, 1] * columns.indices.shape[1] + first),
                terms[t, 2] != NONE,
            )
            for i in range(len(out)):
                out[i] += own[np.int64(index[i])] * (a[i] if is_weighted else 1.0)
        while count >= 4:
            b, c, d, p, q, r, s = at(a, stride), at(a, 2 * stride), at(a, 3 * stride), own[0], own[1], own[2], own[3]
            for i in range(len(out)):
                out[i] += p * a[i] + q * b[i] + r * c[i] + s * d[i]
            a, own, count = at(d, stride), at(own, 4), count - 4
        for k in range(count):
            b, p = at(a, k * stride), own[k]
            for i in range(len(out)):
                out[i] += p * b[i]


@lean_kernel
def spread(columns: Columns, predictor: int, amounts: Floats, first: int, gradient: Floats) -> None:
    """The transpose of `predict`."""
    terms, stride = columns.terms, columns.values.shape[1]
    for t in range(columns.pointer[predictor], columns.pointer[predictor + 1]):
        own, a, count = at(gradient, terms[t, 0]), at(columns.values, terms[t, 2] * stride + first), terms[t, 3]
        if terms[t, 1] != NONE:
            index, is_weighted = (
                at(columns.indices, terms[t, 1] * columns.indices.shape[1] + first),
                terms[t, 2] != NONE,
            )
            for i in range(len(amounts)):
                own[np.int64(index[i])] += amounts[i] * (a[i] if is_weighted else 1.0)
        while count >= 4:
            b, c, d, p, q, r, s = at(a, stride), at(a, 2 * stride), at(a, 3 * stride), own[0], own[1], own[2], own[3]
            for i in range(len(amounts)):
                amount = amounts[i]
                p, q, r, s = p + amount * a[i], q + amount * b[i], r + amount * c[i], s + amount * d[i]
            own[0], own[1], own[2], own[3] = p, q, r, s
            a, own, count = at(d, stride), at(own, 4), count - 4
        for k in range(count):
            b, p = at(a, k * stride), 0.0
            for i in range(len(amounts)):
                p += amounts[i] * b[i]
            own[k] += p
