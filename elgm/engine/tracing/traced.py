"""An array that records what NumPy does to it, so that ordinary numerical code becomes a tape."""

from collections.abc import Callable, Iterator, Sequence
from types import EllipsisType
from typing import TypeVar

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import DTypeLike
from scipy import sparse

from elgm.engine.arrays import Bools, Floats, Ints
from elgm.engine.tracing.rows import Rows, stack
from elgm.engine.tracing.tape import Tape

_Axis = int | slice | EllipsisType | Sequence[int] | Ints | Bools | None
Key = _Axis | tuple[_Axis, ...]
Rule = Callable[..., "Traced"]
# By NumPy's name for each. `numpy_rules` fills them. A pointwise rule is given traced arrays of one shape.
POINTWISE: dict[str, Rule] = {}
FUNCTIONS: dict[str, Callable[..., "Array"]] = {}


class Untraceable(TypeError):
    """Something was done to a traced array that a tape cannot record."""


class Traced(NDArrayOperatorsMixin):
    """An array of values on a tape. It broadcasts, indexes and sums as a NumPy array does."""

    # The pointwise function and arguments that made it, so that `where` can compute a branch again.
    origin: tuple[Rule, list["Traced"]] | None = None

    def __init__(self, tape: Tape, rows: Rows, shape: tuple[int, ...] | None = None) -> None:
        self.tape = tape
        self.rows = rows
        self.shape = (len(rows),) if shape is None else shape

    @classmethod
    def of(cls, tape: Tape, value: object) -> "Traced":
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
        return self.gather(self.positions().T)

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator["Traced"]:
        return (self[i] for i in range(len(self)))

    def __getitem__(self, key: Key) -> "Traced":
        return self.gather(np.asarray(self.positions()[key]))

    def reshape(self, *shape: int | Sequence[int]) -> "Traced":
        return Traced(self.tape, self.rows, self.positions().reshape(np.hstack(shape).astype(int)).shape)

    def ravel(self) -> "Traced":
        return self.reshape(self.size)

    flatten = ravel

    def view(self, _kind: type) -> "Traced":
        """autograd's `concatenate` calls this on its result."""
        return self

    def broadcast_to(self, shape: tuple[int, ...]) -> "Traced":
        return self if shape == self.shape else self.gather(np.broadcast_to(self.positions(), shape))

    def sum(self, axis: int | None = None, keepdims: bool = False) -> "Traced":
        kept = self.positions().sum(axis=axis, keepdims=True)
        target = np.broadcast_to(np.arange(kept.size).reshape(kept.shape), self.shape).ravel()
        return Traced(
            self.tape, self.rows.total(target, kept.size), kept.shape if keepdims else kept.squeeze(axis).shape
        )

    def mean(self, axis: int | None = None, keepdims: bool = False) -> "Traced":
        total = self.sum(axis, keepdims)
        return total * (total.size / self.size)

    def mix(self, matrix: Floats | sparse.sparray, share: bool = True) -> "Traced":
        """Apply a constant matrix, sparse or dense, along the last axis. Without `share`, terms may cancel."""
        matrix = sparse.csr_array(matrix, dtype=np.float64)
        shape = (*self.shape[:-1], matrix.shape[0])
        if self.size != self.shape[-1]:
            matrix = sparse.csr_array(sparse.kron(sparse.eye_array(self.size // self.shape[-1]), matrix))
        return Traced(self.tape, self._shared(matrix.nnz * share).mix(matrix), shape)

    def positions(self) -> Ints:
        """Each element's number, in this shape: rearranging these, and gathering, rearranges the array."""
        return np.arange(self.size).reshape(self.shape)

    def gather(self, positions: Ints) -> "Traced":
        return Traced(self.tape, self._shared(positions.size).take(positions.ravel()), positions.shape)

    def _shared(self, reads: int) -> Rows:
        """The rows, as nodes of their own if they are about to be copied: aggregate first, then multiply."""
        if reads > self.size and len(self.rows.node) > self.size:
            return self.tape.operand(self.rows).rows()
        return self.rows

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: object, **options: object) -> "Array":
        name = ufunc.__name__
        options.pop("out", None)  # `a += b` rebinds the name, as tapes are never changed in place.
        if name in FUNCTIONS:
            return FUNCTIONS[name](*inputs)
        if method != "__call__" or options:
            raise unsupported(name)
        arguments = on_one_tape(inputs)
        takes_floats = name not in POINTWISE or any(types.startswith("d") for types in ufunc.types)
        with np.errstate(all="ignore"):
            if takes_floats and all(argument.rows.is_constant for argument in arguments):
                return Traced.of(self.tape, ufunc(*map(np.asarray, arguments)))
            if name not in POINTWISE:
                raise unsupported(name)
            return pointwise(POINTWISE[name], arguments)

    def __array_function__(
        self, function: Callable[..., "Array"], _types: object, args: Sequence[object], options: dict[str, object]
    ) -> "Array":
        if function.__name__ in FUNCTIONS:
            return FUNCTIONS[function.__name__](*args, **options)
        traced = [value for value in args if isinstance(value, Traced)]
        if not traced or not all(value.rows.is_constant for value in traced):
            raise unsupported(function.__name__)
        return function(*(np.asarray(value) if isinstance(value, Traced) else value for value in args), **options)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Floats:
        """Data and fixed hyperparameters are plain numbers, to which any function may be applied."""
        if not self.rows.is_constant:
            raise unsupported("a function that needs plain numbers")
        return np.array(self.rows.constant, dtype=dtype).reshape(self.shape)

    def __float__(self) -> float:
        return float(self.__array__().item())

    def __bool__(self) -> bool:
        if not self.rows.is_constant:
            raise TypeError("An `if` cannot depend on a parameter's value. Use `where(condition, a, b)` instead.")
        return bool(self.__array__())


# What blocks and users' functions compute with: autograd's arrays, in tests, behave as the plain ones do.
Array = Floats | Traced
Numeric = Array | float
Alike = TypeVar("Alike", Floats, Traced, Array)  # For a function that returns the kind that it is given.


def concatenate(parts: list[Traced]) -> Traced:
    """The elements of all the parts, as one flat array."""
    return Traced(parts[0].tape, stack([part.rows for part in parts]))


def join(function: Callable[..., Ints], arrays: Sequence[object], *args: object, **options: object) -> Traced:
    """Apply a NumPy function that puts a list of arrays together, such as `stack`."""
    parts = on_one_tape(arrays)
    starts = np.cumsum([0] + [part.size for part in parts])
    places = [start + part.positions() for start, part in zip(starts, parts, strict=False)]
    return concatenate(parts).gather(function(places, *args, **options))


def on_one_tape(values: Sequence[object]) -> list[Traced]:
    tape = next(value.tape for value in values if isinstance(value, Traced))
    return [Traced.of(tape, value) for value in values]


def pointwise(rule: Rule, arguments: list[Traced]) -> Traced:
    shape = np.broadcast_shapes(*(argument.shape for argument in arguments))
    result = rule(*(argument.broadcast_to(shape) for argument in arguments))
    result = Traced(result.tape, result.rows, result.shape)
    result.origin = rule, arguments
    return result


def unsupported(name: str) -> Untraceable:
    return Untraceable(
        f"elgm cannot compile {name} applied to a parameter. Take distributions from autograd.scipy.stats (norm, t, "
        "gamma, beta, chi2, poisson), not from scipy.stats, and write the rest with these functions: "
        f"{', '.join(sorted({*POINTWISE, *FUNCTIONS}))}."
    )
