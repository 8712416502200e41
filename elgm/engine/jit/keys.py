"""Writes the function that tells calls apart by their arguments' types. In Python it would outlast most kernels."""

from llvmlite import binding, ir

NAME = "elgm_type_key"
_WORD, _INT = ir.IntType(64), ir.IntType(32)
_OBJECT = ir.IntType(8).as_pointer()
_IS_A_TUPLE = 1 << 26
_CONTIGUOUS_OR_WRITABLE = 0x403
# Where NumPy keeps an array's fields, in words after the object's header. A dtype's code follows its class.
DATA, AXES, SHAPE, STRIDES, DTYPE, FLAGS = 0, 1, 2, 3, 5, 6
_CLASS, _CODE = -1, 1


def read_field(builder: ir.IRBuilder, value: ir.Value, place: int, kind: ir.Type) -> ir.Value:
    address = builder.gep(builder.bitcast(value, _OBJECT), [_WORD(object.__basicsize__ + 8 * place)])
    return builder.load(builder.bitcast(address, kind.as_pointer()))


def write_key_function() -> ir.Module:
    """Its arguments are the class `ndarray` and a value."""
    module = ir.Module()
    module.triple = binding.get_process_triple()
    function = ir.Function(module, ir.FunctionType(_OBJECT, [_OBJECT, _OBJECT]), NAME)
    builder = ir.IRBuilder(function.append_basic_block())
    key = builder.call(_write_walk(module), [*function.args, _WORD(0)])
    builder.ret(_call(builder, "PyLong_FromLongLong", _OBJECT, key))
    return module


def _write_walk(module: ir.Module) -> ir.Function:
    walk = ir.Function(module, ir.FunctionType(_WORD, [_OBJECT, _OBJECT, _WORD]), f"{NAME}_walk")
    walk.linkage = "internal"
    builder, (array_class, value, key) = ir.IRBuilder(walk.append_basic_block()), walk.args
    own_class = read_field(builder, value, _CLASS, _OBJECT)
    key = _stir(builder, key, builder.ptrtoint(own_class, _WORD))
    is_array = _call(builder, "PyType_IsSubtype", _INT, own_class, array_class)
    with builder.if_then(builder.icmp_signed("!=", is_array, _INT(0))):
        flags = builder.and_(read_field(builder, value, FLAGS, _INT), _INT(_CONTIGUOUS_OR_WRITABLE))
        layout = builder.or_(builder.shl(read_field(builder, value, AXES, _INT), _INT(16)), flags)
        dtype = read_field(builder, read_field(builder, value, DTYPE, _OBJECT), _CODE, _WORD)
        builder.ret(_stir(builder, _stir(builder, key, dtype), builder.zext(layout, _WORD)))
    is_tuple = builder.and_(_call(builder, "PyType_GetFlags", _INT, own_class), _INT(_IS_A_TUPLE))
    with builder.if_then(builder.icmp_signed("==", is_tuple, _INT(0))):
        builder.ret(key)

    size, before, loop = _call(builder, "PyTuple_Size", _WORD, value), builder.block, walk.append_basic_block()
    starts = _WORD(0), _stir(builder, key, size)
    builder.branch(loop)
    builder.position_at_end(loop)
    place, key = builder.phi(_WORD), builder.phi(_WORD)
    with builder.if_then(builder.icmp_signed("==", place, size)):
        builder.ret(key)
    item = _call(builder, "PyTuple_GetItem", _OBJECT, value, place)
    nexts = builder.add(place, _WORD(1)), builder.call(walk, [array_class, item, key])
    for variable, start, following in zip((place, key), starts, nexts, strict=True):
        variable.add_incoming(start, before)
        variable.add_incoming(following, builder.block)
    builder.branch(loop)
    return walk


def _stir(builder: ir.IRBuilder, key: ir.Value, word: ir.Value) -> ir.Value:
    key = builder.xor(key, word)
    for factor in 0x3F58476D1CE4E5B9, 0x14D049BB133111EB:
        key = builder.mul(key, _WORD(factor))
        key = builder.xor(key, builder.lshr(key, _WORD(31)))
    return key


def _call(builder: ir.IRBuilder, name: str, result: ir.Type, *arguments: ir.Value) -> ir.Value:
    """One of Python's own functions."""
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(ir.Function(builder.module, kind, name), arguments)
