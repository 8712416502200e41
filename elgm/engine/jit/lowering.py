"""Writes a kernel in few instructions. numba's indexing takes many times more, which LLVM then has to remove."""

from collections import Counter

from llvmlite import ir
from numba import types
from numba.core import analysis, cgutils, lowering
from numba.core.ir import Assign, Expr, Var
from numba.core.typing import Signature

_ZERO = cgutils.intp_t(0)


class Lower(lowering.Lower):
    """Takes elements, rows and plain slices of contiguous arrays, where no reference is counted or bound checked."""

    def init(self) -> None:
        """A variable that is set once, before every use, needs no place in memory. numba sees that only within a block.

        LLVM would take the place away again, but slowly where it holds a tuple of arrays.
        """
        super().init()
        if self.context.enable_nrt or self.func_ir.is_generator:
            return
        settings = [
            (one.target.name, label) for label, block in self.blocks.items() for one in block.find_insts(Assign)
        ]
        counts, above = (
            Counter(name for name, _ in settings),
            analysis.compute_cfg_from_blocks(self.blocks).dominators(),
        )
        homes = {name: label for name, label in settings if counts[name] == 1}
        late = analysis.must_use_alloca(self.blocks)
        for label, names in analysis.compute_use_defs(self.blocks).usemap.items():
            # Blocks are written in the order of their labels.
            late |= {name for name in names & homes.keys() if homes[name] >= label or homes[name] not in above[label]}
        self._singly_assigned_vars |= homes.keys() - late

    def storevar(self, value: ir.Value, name: str, argidx: int | None = None) -> None:
        """numba would first read the old value, to release it."""
        if self.context.enable_nrt or name in self._singly_assigned_vars:
            super().storevar(value, name, argidx)
        else:
            self.builder.store(value, self.getvar(name))

    def lower_getitem(self, resty: types.Type, expr: Expr, value: Var, index: Var, signature: Signature) -> ir.Value:
        from numba.np.arrayobj import load_item  # It is slow to import, and only compiling needs it.

        kind, key = signature.args
        is_slice = key == types.slice2_type
        if not (self._is_plain(value) and (kind.ndim == 1 if is_slice else _integers(key))):
            return super().lower_getitem(resty, expr, value, index, signature)
        array, where = self.loadvar(value.name), self._cast_var(index, key)
        if is_slice:
            result = self._slice(kind, array, where)
        elif (depth := len(_integers(key))) < kind.ndim:
            data, lengths = self._address(kind, array, key, where), self._axes(kind, array, "shape")[depth:]
            result = self._view(kind, array, data, lengths)
        else:
            result = load_item(self.context, self.builder, kind, self._address(kind, array, key, where))
        return self.context.cast(self.builder, result, signature.return_type, resty)

    def lower_setitem(self, target_var: Var, index_var: Var, value_var: Var, signature: Signature) -> object:
        from numba.np.arrayobj import store_item

        kind, key, item = signature.args
        if not (self._is_plain(target_var) and len(_integers(key)) == kind.ndim > 0):
            return super().lower_setitem(target_var, index_var, value_var, signature)
        address = self._address(kind, self.loadvar(target_var.name), key, self._cast_var(index_var, key))
        value = self.context.cast(self.builder, self._cast_var(value_var, item), item, kind.dtype)
        return store_item(self.context, self.builder, kind, value, address)

    def _is_plain(self, array: Var) -> bool:
        kind, is_watched = self.typeof(array.name), self.context.enable_nrt or self.context.enable_boundscheck
        is_contiguous = type(kind) is types.Array and kind.layout == "C"
        return is_contiguous and not is_watched and not isinstance(kind.dtype, types.Record)

    def _field(self, kind: types.Array, array: ir.Value, name: str) -> ir.Value:
        return self.context.data_model_manager[kind].get(self.builder, array, name)

    def _axes(self, kind: types.Array, array: ir.Value, name: str) -> list[ir.Value]:
        return cgutils.unpack_tuple(self.builder, self._field(kind, array, name), kind.ndim)

    def _wrapped(self, index: ir.Value, length: ir.Value) -> ir.Value:
        """A negative index counts from the end."""
        return self.builder.select(self.builder.icmp_signed("<", index, _ZERO), self.builder.add(index, length), index)

    def _address(self, kind: types.Array, array: ir.Value, key: types.Type, where: ir.Value) -> ir.Value:
        builder, kinds, offset = self.builder, _integers(key), None
        indices = [where] if isinstance(key, types.Integer) else cgutils.unpack_tuple(builder, where, len(kinds))
        for axis, length in enumerate(self._axes(kind, array, "shape")):
            offset = builder.mul(offset, length) if axis else None
            if axis < len(kinds):
                index = self.context.cast(builder, indices[axis], kinds[axis], types.intp)
                index = self._wrapped(index, length) if kinds[axis].signed else index
                offset = builder.add(offset, index) if axis else index
        return builder.gep(self._field(kind, array, "data"), [offset])

    def _slice(self, kind: types.Array, array: ir.Value, where: ir.Value) -> ir.Value:
        builder, [length] = self.builder, self._axes(kind, array, "shape")

        def bound(place: int, least: ir.Value) -> ir.Value:
            index = self._wrapped(builder.extract_value(where, place), length)
            index = builder.select(builder.icmp_signed("<", index, least), least, index)
            return builder.select(builder.icmp_signed(">", index, length), length, index)

        start = bound(0, _ZERO)
        data = builder.gep(self._field(kind, array, "data"), [start])
        return self._view(kind, array, data, [builder.sub(bound(1, start), start)])

    def _view(self, kind: types.Array, array: ir.Value, data: ir.Value, lengths: list[ir.Value]) -> ir.Value:
        """Of the last axes."""
        builder, size = self.builder, lengths[0]
        for length in lengths[1:]:
            size = builder.mul(size, length)
        model = self.context.data_model_manager[kind.copy(ndim=len(lengths))]
        view = model.get_value_type()(None)
        for name, field in {
            "nitems": size,
            "itemsize": self._field(kind, array, "itemsize"),
            "data": data,
            "shape": cgutils.pack_array(builder, lengths),
            "strides": cgutils.pack_array(builder, self._axes(kind, array, "strides")[-len(lengths) :]),
        }.items():
            view = model.set(builder, view, field, name)
        return view


def _integers(key: types.Type) -> list[types.Integer]:
    """The type for each axis, or none unless all are integers."""
    kinds = list(key) if isinstance(key, types.BaseTuple) else [key]
    return kinds if all(isinstance(kind, types.Integer) for kind in kinds) else []
