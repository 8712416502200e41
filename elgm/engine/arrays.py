"""The kinds of plain array, and the index arithmetic of compressed rows."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
# Unsigned, so that kernels skip the test for a negative index.
Index = NDArray[np.uint32]


def as_index(values: NDArray[np.generic]) -> Index:
    return np.ascontiguousarray(values, dtype=np.uint32)


def for_kernel(values: NDArray[np.generic]) -> Floats:
    """Contiguous and writable, as any other kind of array would compile the kernel again."""
    array = np.ascontiguousarray(values, dtype=np.float64)
    return array if array.flags.writeable else array.copy()


def ranges(starts: Ints, counts: Ints) -> Ints:
    """The concatenation of `arange(start, start + count)` over the pairs."""
    ends = counts.cumsum()
    return np.arange(ends[-1] if len(ends) else 0) + (starts - (ends - counts)).repeat(counts)


def pointers(counts: Ints) -> Ints:
    """Where each row starts, and where the last one ends."""
    result = np.zeros(len(counts) + 1, dtype=np.int64)
    np.add.accumulate(counts, dtype=np.int64, out=result[1:])
    return result
