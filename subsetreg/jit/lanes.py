"""Eight doubles handled as one value, for loops too short for the compiler to vectorise well.

LLVM maps a value to whatever vector registers the processor has. Rows are padded to a whole
number of values by `padded`, so loops need no scalar remainder. What lies in the padding is
arbitrary: lanes never mix, except in `total` and `largest`, before which `first` masks them.
These functions exist only inside kernels.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from subsetreg.jit.structs import address_of

WIDTH = 8
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_INDEX = ir.IntType(32)
_FLAGS = ("contract", "nsz")


def padded(count: int) -> int:
    """Give a row length for `count` entries. An odd multiple spreads rows over the cache."""
    return (-(-count // WIDTH) | 1) * WIDTH


def aligned(*shape: int) -> np.ndarray:
    """Allocate on a cache line. Of a stack of matrices only the first is zeroed; it fills the rest."""
    size = math.prod(shape)
    spare = (np.empty if len(shape) == 3 else np.zeros)(size + WIDTH)
    start = -address_of(spare) // 8 % WIDTH
    array = spare[start : start + size].reshape(shape)
    if len(shape) == 3:
        array[0] = 0
    return array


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


@intrinsic
def row(typing: Any, array: Any, index: Any) -> Any:
    """Point at array[index] of a C-ordered array; `index` is a number or a tuple of them."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        several = isinstance(index, types.BaseTuple)
        parts = cgutils.unpack_tuple(builder, values[1]) if several else [values[1]]
        kinds = index if several else [index]
        at = [context.cast(builder, *pair, types.intp) for pair in zip(parts, kinds, strict=True)]
        at += [context.get_constant(types.intp, 0)] * (array.ndim - len(at))
        struct = context.make_array(array)(context, builder, values[0])
        return cgutils.get_item_pointer(context, builder, array, struct, at)

    return types.CPointer(array.dtype)(array, index), lower


@intrinsic
def load(typing: Any, pointer: Any, start: Any) -> Any:
    """Read pointer[start : start + WIDTH]."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        at = builder.bitcast(builder.gep(values[0], [values[1]]), _VECTOR.as_pointer())
        return builder.load(at, align=8)

    return _LANES(pointer, types.intp), lower


@intrinsic
def store(typing: Any, pointer: Any, start: Any, value: Any) -> Any:
    """Write pointer[start : start + WIDTH]."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        at = builder.bitcast(builder.gep(values[0], [values[1]]), _VECTOR.as_pointer())
        builder.store(values[2], at, align=8)

    return types.void(pointer, types.intp, value), lower


@intrinsic
def spread(typing: Any, number: Any) -> Any:
    """Put a number in every lane."""
    return _LANES(number), _lanewise(lambda builder, value: value)


@intrinsic
def greater(typing: Any, a: Any, b: Any) -> Any:
    """Take the greater in each lane, or b where either is NaN."""
    return _LANES(a, b), _lanewise(_greater)


@intrinsic
def below(typing: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """Take `then` in the lanes where a < b, and `otherwise` in the rest."""

    def build(builder: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", a, b), then, otherwise)

    return _LANES(a, b, then, otherwise), _lanewise(build)


@intrinsic
def first(typing: Any, value: Any, count: Any, fill: Any) -> Any:
    """Keep the first `count` lanes, and put `fill` in the rest."""

    def build(builder: Any, value: Any, count: Any, fill: Any) -> Any:
        lane = _VECTOR([float(i) for i in range(WIDTH)])
        return builder.select(builder.fcmp_ordered("<", lane, count), value, fill)

    return _LANES(value, count, fill), _lanewise(build)


@intrinsic
def root(typing: Any, value: Any) -> Any:
    """Take each lane's square root."""

    def build(builder: Any, value: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR])
        sqrt = cgutils.get_or_insert_function(builder.module, kind, f"llvm.sqrt.v{WIDTH}f64")
        return builder.call(sqrt, [value])

    return _LANES(value), _lanewise(build)


@intrinsic
def total(typing: Any, value: Any) -> Any:
    """Add up the lanes."""
    return types.float64(value), _lanewise(lambda b, v: _folded(b, v, ir.IRBuilder.fadd))


@intrinsic
def largest(typing: Any, value: Any) -> Any:
    """Give the largest lane."""
    return types.float64(value), _lanewise(lambda b, v: _folded(b, v, _greater))


@intrinsic
def power_of_two(typing: Any, exponent: Any) -> Any:
    """Give 2 ** exponent, for a whole float within ±1022, in a way that vectorises."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = ir.IntType(64)
        biased = builder.add(builder.sext(builder.fptosi(values[0], _INDEX), bits), bits(1023))
        return builder.bitcast(builder.shl(biased, bits(52)), ir.DoubleType())

    return types.float64(types.float64), lower


POSITION_BITS = 12  # Tagging moves a value by under 2 ** (POSITION_BITS - 52) of itself.


@intrinsic
def tagged(typing: Any, value: Any, start: Any) -> Any:
    """Overwrite each finite lane's last bits with start + lane, making all values distinct."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = ir.VectorType(ir.IntType(64), WIDTH)
        one = builder.insert_element(bits(ir.Undefined), values[1], _INDEX(0))
        position = builder.add(_shuffled(builder, one, [0] * WIDTH), bits(list(range(WIDTH))))
        high = builder.and_(builder.bitcast(values[0], bits), bits([-(1 << POSITION_BITS)] * WIDTH))
        return builder.bitcast(builder.or_(high, position), _VECTOR)

    return _LANES(value, types.intp), lower


@intrinsic
def tag_of(typing: Any, number: Any) -> Any:
    """Read the position that `tagged` wrote."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = ir.IntType(64)
        return builder.and_(builder.bitcast(values[0], bits), bits((1 << POSITION_BITS) - 1))

    return types.int64(types.float64), lower
