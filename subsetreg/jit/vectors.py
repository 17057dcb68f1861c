"""The machine code of the functions in lanes.py. Each here gives a signature and a builder."""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, models, register_model, type_callable

from subsetreg.jit.compat import get_item_pointer, get_or_insert_function, unpack_tuple

WIDTH = 8
POSITION_BITS = 12  # Tagging moves a value by under 2 ** (POSITION_BITS - 52) of itself.
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_INDEX = ir.IntType(32)
_FLAGS = ("contract", "nsz")


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_LANES = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _shuffled(builder: Any, value: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(value, value, ir.VectorType(_INDEX, len(order))(order))


def _vectors(context: Any, builder: Any, kinds: Any, values: Any) -> list[Any]:
    """Repeat each scalar across the lanes."""
    vectors = []
    for kind, value in zip(kinds, values, strict=True):
        if kind != _LANES:
            number = context.cast(builder, value, kind, types.float64)
            one = builder.insert_element(_VECTOR(ir.Undefined), number, _INDEX(0))
            value = _shuffled(builder, one, [0] * WIDTH)
        vectors.append(value)
    return vectors


def _lanewise(build: Callable[..., Any]) -> Callable[..., Any]:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return build(builder, *_vectors(context, builder, signature.args, values))

    return lower


def _define(symbol: Any, instruction: str) -> None:
    type_callable(symbol)(lambda _: lambda a, b: _LANES if _LANES in (a, b) else None)
    lower = _lanewise(lambda builder, a, b: getattr(builder, instruction)(a, b, flags=_FLAGS))
    for pair in ((_LanesType,) * 2, (_LanesType, types.Number), (types.Number, _LanesType)):
        lower_builtin(symbol, *pair)(lower)


_define(operator.add, "fadd")
_define(operator.iadd, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")


def _greater(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _folded(builder: Any, value: Any, combine: Callable[..., Any]) -> Any:
    for half in (4, 2, 1):
        low, high = list(range(half)), list(range(half, 2 * half))
        value = combine(builder, _shuffled(builder, value, low), _shuffled(builder, value, high))
    return builder.extract_element(value, _INDEX(0))


def row(array: Any, index: Any) -> Any:
    def advance(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.gep(values[0], [values[1]])

    if isinstance(array, types.CPointer):
        return array(array, types.intp), advance

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        several = isinstance(index, types.BaseTuple)
        parts = unpack_tuple(builder, values[1]) if several else [values[1]]
        kinds = index if several else [index]
        at = [context.cast(builder, *pair, types.intp) for pair in zip(parts, kinds, strict=True)]
        at += [context.get_constant(types.intp, 0)] * (array.ndim - len(at))
        struct = context.make_array(array)(context, builder, values[0])
        return get_item_pointer(context, builder, array, struct, at)

    return types.CPointer(array.dtype)(array, index), lower


def load(pointer: Any, start: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        at = builder.bitcast(builder.gep(values[0], [values[1]]), _VECTOR.as_pointer())
        return builder.load(at, align=8)

    return _LANES(pointer, types.intp), lower


def store(pointer: Any, start: Any, value: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        at = builder.bitcast(builder.gep(values[0], [values[1]]), _VECTOR.as_pointer())
        builder.store(values[2], at, align=8)

    return types.void(pointer, types.intp, value), lower


def spread(number: Any) -> Any:
    return _LANES(number), _lanewise(lambda builder, value: value)


def greater(a: Any, b: Any) -> Any:
    return _LANES(a, b), _lanewise(_greater)


def below(a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    def build(builder: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", a, b), then, otherwise)

    return _LANES(a, b, then, otherwise), _lanewise(build)


def first(value: Any, count: Any, fill: Any) -> Any:
    def build(builder: Any, value: Any, count: Any, fill: Any) -> Any:
        lane = _VECTOR([float(i) for i in range(WIDTH)])
        return builder.select(builder.fcmp_ordered("<", lane, count), value, fill)

    return _LANES(value, count, fill), _lanewise(build)


def root(value: Any) -> Any:
    def build(builder: Any, value: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR])
        sqrt = get_or_insert_function(builder.module, kind, f"llvm.sqrt.v{WIDTH}f64")
        return builder.call(sqrt, [value])

    return _LANES(value), _lanewise(build)


def total(value: Any) -> Any:
    return types.float64(value), _lanewise(lambda b, v: _folded(b, v, ir.IRBuilder.fadd))


def largest(value: Any) -> Any:
    return types.float64(value), _lanewise(lambda b, v: _folded(b, v, _greater))


def power_of_two(exponent: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = ir.IntType(64)
        biased = builder.add(builder.sext(builder.fptosi(values[0], _INDEX), bits), bits(1023))
        return builder.bitcast(builder.shl(biased, bits(52)), ir.DoubleType())

    return types.float64(types.float64), lower


def tagged(value: Any, start: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = ir.VectorType(ir.IntType(64), WIDTH)
        one = builder.insert_element(bits(ir.Undefined), values[1], _INDEX(0))
        position = builder.add(_shuffled(builder, one, [0] * WIDTH), bits(list(range(WIDTH))))
        high = builder.and_(builder.bitcast(values[0], bits), bits([-(1 << POSITION_BITS)] * WIDTH))
        return builder.bitcast(builder.or_(high, position), _VECTOR)

    return _LANES(value, types.intp), lower


def tag_of(number: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = ir.IntType(64)
        return builder.and_(builder.bitcast(values[0], bits), bits((1 << POSITION_BITS) - 1))

    return types.int64(types.float64), lower
