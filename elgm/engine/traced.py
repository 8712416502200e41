"""An array that records what NumPy does to it, so that ordinary numerical code becomes a tape."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy import sparse

from elgm.engine.rows import Ints, Rows, stack
from elgm.engine.tape import Tape


class Untraceable(TypeError):
    """Something was done to a traced array that a tape cannot record."""


class Traced(NDArrayOperatorsMixin):
    """An array of values on a tape. It broadcasts, indexes and sums as a NumPy array does."""

    # The pointwise function and arguments that made it, so that `where` can compute a branch again.
    origin: tuple[Callable[..., "Traced"], list["Traced"]] | None = None

    def __init__(self, tape: Tape, rows: Rows, shape: tuple[int, ...] | None = None) -> None:
        self.tape = tape
        self.rows = rows
        self.shape = (len(rows),) if shape is None else shape

    @classmethod
    def of(cls, tape: Tape, value: Any) -> "Traced":
        if isinstance(value, Traced):
            return value
        if value is None:
            raise TypeError("A function or a log_density returned None. Is its `return` missing?")
        array = np.array(value, dtype=np.float64)
        return cls(tape, Rows.of_constants(array.ravel()), array.shape)

    @property
    def size(self) -> int:
        return len(self.rows)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def T(self) -> "Traced":
        return self._gather(self._positions().T)

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator["Traced"]:
        return (self[i] for i in range(len(self)))

    def __getitem__(self, key: Any) -> "Traced":
        return self._gather(np.asarray(self._positions()[key]))

    def reshape(self, *shape: Any) -> "Traced":
        return Traced(self.tape, self.rows, self._positions().reshape(*shape).shape)

    def ravel(self) -> "Traced":
        return self.reshape(self.size)

    flatten = ravel

    def view(self, _kind: type) -> "Traced":
        """autograd's `concatenate` calls this on its result."""
        return self

    def broadcast_to(self, shape: tuple[int, ...]) -> "Traced":
        return self if shape == self.shape else self._gather(np.broadcast_to(self._positions(), shape))

    def sum(self, axis: int | None = None, keepdims: bool = False) -> "Traced":
        kept = self._positions().sum(axis=axis, keepdims=True)
        target = np.broadcast_to(np.arange(kept.size).reshape(kept.shape), self.shape).ravel()
        return Traced(
            self.tape, self.rows.total(target, kept.size), kept.shape if keepdims else kept.squeeze(axis).shape
        )

    def mean(self, axis: int | None = None, keepdims: bool = False) -> "Traced":
        total = self.sum(axis, keepdims)
        return total * (total.size / self.size)

    def mix(self, matrix: Any, share: bool = True) -> "Traced":
        """Apply a constant matrix, sparse or dense, along the last axis. Without `share`, terms may cancel."""
        matrix = sparse.csr_array(matrix, dtype=np.float64)
        shape = (*self.shape[:-1], matrix.shape[0])
        if self.size != self.shape[-1]:
            matrix = sparse.csr_array(sparse.kron(sparse.eye_array(self.size // self.shape[-1]), matrix))
        return Traced(self.tape, self._shared(matrix.nnz * share).mix(matrix), shape)

    def _positions(self) -> Ints:
        return np.arange(self.size).reshape(self.shape)

    def _gather(self, positions: Ints) -> "Traced":
        return Traced(self.tape, self._shared(positions.size).take(positions.ravel()), positions.shape)

    def _shared(self, reads: int) -> Rows:
        """The rows, as nodes of their own if they are about to be copied: aggregate first, then multiply."""
        if reads > self.size and len(self.rows.node) > self.size:
            return self.tape.operand(self.rows).rows()
        return self.rows

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> "Traced":
        return _rules().apply_ufunc(ufunc, method, inputs, options)

    def __array_function__(self, function: Any, _types: Any, args: Any, options: Any) -> Any:
        return _rules().apply_function(function, args, options)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        """Data and fixed hyperparameters are plain numbers, to which any function may be applied."""
        if not self.rows.is_constant:
            raise _rules().unsupported("a function that needs plain numbers")
        return np.array(self.rows.constant, dtype=dtype).reshape(self.shape)

    def __float__(self) -> float:
        return float(self.__array__().item())

    def __bool__(self) -> bool:
        if not self.rows.is_constant:
            raise TypeError("An `if` cannot depend on a parameter's value. Use `where(condition, a, b)` instead.")
        return bool(self.__array__())


def concatenate(parts: list[Traced]) -> Traced:
    """The elements of all the parts, as one flat array."""
    return Traced(parts[0].tape, stack([part.rows for part in parts]))


def join(function: Callable[..., Any], arrays: Any, *args: Any, **options: Any) -> Traced:
    """Apply a NumPy function that puts a list of arrays together, such as `stack`."""
    parts = on_one_tape(arrays)
    starts = np.cumsum([0] + [part.size for part in parts])
    positions = [start + part._positions() for start, part in zip(starts, parts, strict=False)]
    return concatenate(parts)._gather(function(positions, *args, **options))


def on_one_tape(values: Any) -> list[Traced]:
    tape = next(value.tape for value in values if isinstance(value, Traced))
    return [Traced.of(tape, value) for value in values]


@functools.cache
def _rules() -> Any:
    """Imported late, as the rules are written in terms of `Traced`."""
    from elgm.engine import traced_rules

    return traced_rules
