"""An array that records what NumPy does to it, so that ordinary numerical code becomes a tape."""

import functools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from types import EllipsisType
from typing import TypeVar

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import DTypeLike
from scipy import sparse

from elgm.engine.arrays import Bools, Floats, Ints
from elgm.engine.tracing import deferred, tabulation
from elgm.engine.tracing.deferred import Deferred, compact, is_shallow
from elgm.engine.tracing.rows import Rows, stack
from elgm.engine.tracing.tape import Tape, is_worth_blas

_Axis = int | slice | EllipsisType | Sequence[int] | Ints | Bools | None
Key = _Axis | tuple[_Axis, ...]
Rule = Callable[..., "Traced"]
# By NumPy's name for each. `numpy_rules` fills them. A pointwise rule is given traced arrays of one shape.
POINTWISE: dict[str, Rule] = {}
FUNCTIONS: dict[str, Callable[..., "Array"]] = {}
# The factor and the shift, from a number and whether it comes second.
_AFFINE: dict[str, Callable[[float, bool], tuple[float, float]]] = {
    "add": lambda number, _: (1.0, number),
    "subtract": lambda number, is_second: (1.0, -number) if is_second else (-1.0, number),
    **dict.fromkeys(["multiply", "divide"], lambda number, _: (number, 0.0)),
}


class Untraceable(TypeError):
    """Something was done to a traced array that a tape cannot record."""


class Traced(NDArrayOperatorsMixin):
    """An array of values on a tape. It broadcasts, indexes and sums as a NumPy array does."""

    # The pointwise function and arguments that made it, so that `where` can compute a branch again.
    origin: tuple[Rule, list["Traced"]] | None = None

    def __init__(self, tape: Tape, form: Rows | Deferred, shape: tuple[int, ...] | None = None) -> None:
        self.tape = tape
        self.form = form
        self.shape = (len(form),) if shape is None else shape

    @classmethod
    def of(cls, tape: Tape, value: object) -> "Traced":
        if isinstance(value, Traced):
            return value
        if value is None:
            raise TypeError("A function or a log_density returned None. Is its `return` missing?")
        return cls._holding(tape, np.array(value, dtype=np.float64))

    @classmethod
    def _holding(cls, tape: Tape, array: Floats) -> "Traced":
        flat = array.reshape(-1)
        form = Deferred(tape, len(flat), compact(flat)) if len(flat) >= deferred.LONG else Rows.of_constants(flat)
        return cls(tape, form, array.shape)

    @property
    def rows(self) -> Rows:
        """Every element as scalar nodes."""
        return self.form if isinstance(self.form, Rows) else self.form.rows

    @property
    def is_constant(self) -> bool:
        return self.form.is_constant

    @property
    def is_finite(self) -> bool:
        """Whether the weights and constants of its outermost sum are."""
        return self.form.is_finite

    @property
    def moves(self) -> bool:
        """Whether it depends on a variable."""
        return self.tape.moves(self.form) if isinstance(self.form, Rows) else self.form.moves

    @property
    def offset(self) -> Floats | float:
        """The constants of its outermost sum. One number stands for all."""
        constant = self.form.constant
        return constant if isinstance(constant, float) else constant.reshape(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def is_within(self, low: float, high: float) -> bool:
        """Whether it is known to be, at any point."""
        least, most = self.form.bounds() if isinstance(self.form, Deferred) else (-np.inf, np.inf)
        return low <= least and most <= high

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def T(self) -> "Traced":
        return self if self.ndim < 2 else self.gather(self.positions().T)

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator["Traced"]:
        return (self[i] for i in range(len(self)))

    def __getitem__(self, key: Key) -> "Traced":
        return self.gather(np.asarray(self.positions()[key]))

    def reshape(self, *shape: int | Sequence[int]) -> "Traced":
        lengths = [int(length) for part in shape for length in (part if isinstance(part, Iterable) else [part])]
        return Traced(self.tape, self.form, np.empty(self.size, dtype=[]).reshape(lengths).shape)

    def ravel(self) -> "Traced":
        return Traced(self.tape, self.form)

    flatten = ravel

    def view(self, _kind: type) -> "Traced":
        """autograd's `concatenate` calls this on its result."""
        return self

    def broadcast_to(self, shape: tuple[int, ...]) -> "Traced":
        if shape == self.shape:
            return self
        size = math.prod(shape)
        if self.size == 1 and size >= deferred.LONG:
            return Traced(self.tape, Deferred.repeating(self.tape, self.rows, size), shape)
        if self.size == size and shape[len(shape) - self.ndim :] == self.shape:
            return Traced(self.tape, self.form, shape)
        if self.size == 1 and len(shape) >= self.ndim:
            return Traced(self.tape, self._shared(size).take(np.zeros(size, dtype=np.int64)), shape)
        return self.gather(np.broadcast_to(self.positions(), shape))

    def sum(self, axis: int | None = None, keepdims: bool = False) -> "Traced":
        if axis is None or (isinstance(axis, int) and self.shape[axis] == self.size > 0):
            total = self.form.sum() if isinstance(self.form, Rows) else tabulation.total(self.form)
            return Traced(self.tape, total, (1,) * (self.ndim if keepdims else 0 if axis is None else self.ndim - 1))
        kept = self.positions().sum(axis=axis, keepdims=True)
        target = np.broadcast_to(np.arange(kept.size).reshape(kept.shape), self.shape).ravel()
        return Traced(
            self.tape, self.rows.total(target, kept.size), kept.shape if keepdims else kept.squeeze(axis).shape
        )

    def totals(self, group: Ints, n_groups: int) -> "Traced":
        """The sum of the elements in each group."""
        return Traced(self.tape, self.rows.total(group, n_groups))

    def mean(self, axis: int | None = None, keepdims: bool = False) -> "Traced":
        total = self.sum(axis, keepdims)
        return total * (total.size / self.size)

    def mix(self, matrix: Floats | sparse.sparray, share: bool = True) -> "Traced":
        """Apply a constant matrix, sparse or dense, along the last axis. Without `share`, terms may cancel."""
        shape, length = (*self.shape[:-1], matrix.shape[0]), self.shape[-1]
        if matrix.shape[1] != length:
            raise ValueError(
                f"An array of shape {self.shape} cannot multiply a matrix that takes {matrix.shape[1]} values."
            )
        if not sparse.issparse(matrix):
            matrix = np.asarray(matrix, dtype=np.float64)
        elif not (isinstance(matrix, sparse.csr_array) and matrix.dtype == np.float64):
            matrix = sparse.csr_array(matrix, dtype=np.float64)
        if self.size != length:
            if isinstance(matrix, np.ndarray) and is_worth_blas(matrix):
                return concatenate([row.mix(matrix, share) for row in self.reshape(-1, length)]).reshape(shape)
            matrix = sparse.csr_array(sparse.kron(sparse.eye_array(self.size // length), sparse.csr_array(matrix)))
        source = self._shared(matrix.size if share else 0)
        if matrix.shape[0] >= deferred.LONG and is_shallow(self.tape, source):
            return Traced(self.tape, Deferred.of_design(self.tape, source, matrix), shape)
        return Traced(self.tape, self.tape.mix(matrix, source), shape)

    def positions(self) -> Ints:
        """Each element's number, in this shape: rearranging these, and gathering, rearranges the array."""
        return np.arange(self.size).reshape(self.shape)

    def gather(self, positions: Ints) -> "Traced":
        if self.is_constant:
            return Traced._holding(self.tape, np.asarray(self).ravel()[positions.ravel()].reshape(positions.shape))
        if isinstance(self.form, Deferred) and np.array_equal(positions.ravel(), np.arange(self.size)):
            return Traced(self.tape, self.form, positions.shape)
        return Traced(self.tape, self._shared(positions.size).take(positions.ravel()), positions.shape)

    def _shared(self, reads: int) -> Rows:
        """The rows, as nodes of their own if they are about to be copied: aggregate first, then multiply."""
        if reads > self.size and len(self.rows.node) > self.size:
            return Rows.of_nodes(*self.tape.operand(self.rows))
        return self.rows

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: object, **options: object) -> "Array":
        name = ufunc.__name__
        options.pop("out", None)  # `a += b` rebinds the name, as tapes are never changed in place.
        if name in FUNCTIONS:
            return FUNCTIONS[name](*inputs)
        if method != "__call__" or options:
            raise unsupported(name)
        arguments = [Traced.of(self.tape, value) for value in inputs]
        with np.errstate(all="ignore"):
            if name in _AFFINE and (moved := _affine(name, *arguments)) is not None:
                return moved
            if all(argument.is_constant for argument in arguments) and _takes_floats(ufunc):
                result = np.asarray(ufunc(*(argument.offset for argument in arguments)), dtype=np.float64)
                return Traced._holding(self.tape, result).broadcast_to(common_shape(arguments))
            if name not in POINTWISE:
                raise unsupported(name)
            if name == "divide" and arguments[1].size < arguments[0].size:  # Invert first, and then broadcast.
                name, arguments[1] = "multiply", pointwise(POINTWISE["reciprocal"], arguments[1:])
            return pointwise(POINTWISE[name], arguments)

    def __array_function__(
        self, function: Callable[..., "Array"], _types: object, args: Sequence[object], options: dict[str, object]
    ) -> "Array":
        if function.__name__ in FUNCTIONS:
            return FUNCTIONS[function.__name__](*args, **options)
        traced = [value for value in args if isinstance(value, Traced)]
        if not traced or not all(value.is_constant for value in traced):
            raise unsupported(function.__name__)
        return function(*(np.asarray(value) if isinstance(value, Traced) else value for value in args), **options)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Floats:
        """Data and fixed hyperparameters are plain numbers, to which any function may be applied."""
        if not self.is_constant:
            raise unsupported("a function that needs plain numbers")
        return np.full(self.shape, self.offset, dtype=dtype or np.float64)

    def __float__(self) -> float:
        return float(self.__array__().item())

    def __bool__(self) -> bool:
        if not self.is_constant:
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
    shape = common_shape(arguments)
    result = rule(*[argument.broadcast_to(shape) for argument in arguments])
    result = Traced(result.tape, result.form, result.shape)
    result.origin = rule, arguments
    return result


def _affine(name: str, left: Traced, right: Traced) -> Traced | None:
    """Arithmetic with one finite number, which is half of most models' steps, and needs no broadcasting."""
    is_first = right.is_constant
    array, other = (left, right) if is_first else (right, left)
    if not (isinstance(array.form, Rows) and isinstance(other.form, Rows)) or array.is_constant:
        return None
    if not other.is_constant or len(other.form) != 1 or other.ndim > array.ndim:
        return None
    number = float(other.form.constant[0])
    if name == "divide":
        if not (is_first and number):
            return None
        name, number = "multiply", 1 / number
        right = Traced.of(array.tape, number)
    factor, shift = _AFFINE[name](number, is_first)
    if not (factor and math.isfinite(number)):
        return None
    result = Traced(array.tape, array.form.affine(factor, shift), array.shape)
    result.origin = POINTWISE[name], [left, right]
    return result


def common_shape(arrays: Sequence[Traced]) -> tuple[int, ...]:
    shapes = {array.shape for array in arrays} - {()}
    shapes = shapes - {(1,)} or shapes
    return np.broadcast_shapes(*shapes) if len(shapes) > 1 else next(iter(shapes), ())


@functools.cache
def _takes_floats(ufunc: np.ufunc) -> bool:
    return ufunc.__name__ not in POINTWISE or any(types.startswith("d") for types in ufunc.types)


def unsupported(name: str) -> Untraceable:
    return Untraceable(
        f"elgm cannot compile {name} applied to a parameter. Take distributions from autograd.scipy.stats (norm, t, "
        "gamma, beta, chi2, poisson), not from scipy.stats, and write the rest with these functions: "
        f"{', '.join(sorted({*POINTWISE, *FUNCTIONS}))}."
    )
