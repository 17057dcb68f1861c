"""Named arrays and numbers that Python and kernels share through one pointer.

Numba passes a tuple of arrays by value, seven words or more for each, so calls and compilation
slow down with every buffer. A `Struct` keeps its numbers, and the address and shape of each array,
in one block of memory. Kernels may assign its numbers, and the entries of its arrays.
"""

from ctypes import addressof, c_char
from dataclasses import dataclass, fields
from functools import partial
from typing import Annotated, Any, NamedTuple, dataclass_transform, get_args

import numpy as np
from llvmlite import ir
from numba import from_dtype, types
from numba.extending import (
    NativeValue,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
    unbox,
)

from subsetreg.jit.compat import array_value, type_attributes

Floats = Annotated[np.ndarray, np.float64, 1]
Ints = Annotated[np.ndarray, np.int64, 1]
Flags = Annotated[np.ndarray, np.bool_, 1]
States = Annotated[np.ndarray, np.int8, 1]
Matrix = Annotated[np.ndarray, np.float64, 2]
IntTable = Annotated[np.ndarray, np.int64, 2]
FlagTable = Annotated[np.ndarray, np.bool_, 2]
StateTable = Annotated[np.ndarray, np.int8, 2]

_WORD = ir.IntType(64)


def address_of(array: np.ndarray) -> int:
    """Return where a contiguous array begins in memory."""
    if array.size:
        try:
            # Several times as fast as the general way.
            return addressof(c_char.from_buffer(array))  # type: ignore[arg-type]
        except TypeError:
            pass
    if not array.flags.c_contiguous:
        raise TypeError("A kernel takes only contiguous arrays.")
    return array.ctypes.data


class _Place(NamedTuple):
    """Where a field lies in the block."""

    word: int
    kind: Any  # its Numba type


class _StructType(types.Type):
    def __init__(self, name: str, places: dict[str, _Place]) -> None:
        self.places = places
        super().__init__(name=name)


class _Number:
    """A field whose value lies in the block."""

    def __init__(self, word: int, kind: type) -> None:
        self.word = word
        self.kind = kind

    def __get__(self, struct: Any, owner: type) -> Any:
        if self.kind is float:  # Unlike Python's own, NumPy's floats can be divided by 0.
            return np.float64(struct._floats[self.word])
        return self.kind(struct._words[self.word])

    def __set__(self, struct: Any, value: Any) -> None:
        if self.kind is float:
            struct._floats[self.word] = float(value)
        else:
            struct._words[self.word] = int(value)


class _Reference:
    """A field that the block points to: an array, or another struct. Reading it is plain."""

    def __init__(self, name: str, word: int, kind: Any) -> None:
        self.name = name
        self.word = word
        self.ndim = getattr(kind, "ndim", 0)
        self.dtype = np.dtype(kind.dtype.name) if self.ndim else None

    def __set__(self, struct: Any, value: Any) -> None:
        struct.__dict__[self.name] = value
        words = struct._words
        if not self.ndim:
            words[self.word] = value._address
            return
        shape = value.shape
        if len(shape) != self.ndim or value.dtype != self.dtype:
            raise TypeError(f"{self.name} must have {self.ndim} dimensions of {self.dtype}.")
        words[self.word] = address_of(value)
        words[self.word + 1] = shape[0]
        words[self.word + self.ndim] = shape[-1]


def _numba_type(annotation: Any) -> Any:
    if get_args(annotation):
        _, dtype, dimensions = get_args(annotation)
        return types.Array(from_dtype(np.dtype(dtype)), dimensions, "C")
    if issubclass(annotation, Struct):
        return annotation._numba_type_
    return {float: types.float64, bool: types.boolean}.get(annotation, types.int64)


@dataclass_transform(kw_only_default=True, eq_default=False)
class Struct:
    """A dataclass for kernels. Fields are numbers, other structs, or the array types above."""

    _numba_type_: Any
    _length: int

    def __init_subclass__(cls) -> None:
        dataclass(cls, kw_only=True, eq=False, repr=False)
        places = {}
        cls._length = 0
        for field in fields(cls):  # type: ignore[arg-type]
            place = places[field.name] = _Place(cls._length, _numba_type(field.type))
            cls._length += 1 + getattr(place.kind, "ndim", 0)
            if isinstance(place.kind, types.Array | _StructType):
                setattr(cls, field.name, _Reference(field.name, *place))
            else:
                setattr(cls, field.name, _Number(place.word, field.type))  # type: ignore[arg-type]
        cls._numba_type_ = _StructType(f"{cls.__module__}.{cls.__name__}", places)

    def __new__(cls, **_: Any) -> Any:
        struct: Any = super().__new__(cls)
        block = np.zeros(cls._length, np.int64)
        struct._block = block
        struct._address = address_of(block)
        struct._words = block.data
        struct._floats = block.view(np.float64).data
        return struct

    def __reduce__(self) -> tuple[Any, ...]:
        values = {name: getattr(self, name) for name in self._numba_type_.places}
        return partial(type(self), **values), ()


@register_model(_StructType)
class _StructModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _WORD.as_pointer())


@unbox(_StructType)
def _unbox(kind: Any, struct: Any, c: Any) -> Any:
    number = c.pyapi.object_getattr_string(struct, "_address")
    address = c.builder.bitcast(c.pyapi.long_as_voidptr(number), _WORD.as_pointer())
    c.pyapi.decref(number)
    return NativeValue(address)


def _kind_of_field(struct: _StructType, name: str) -> Any:
    return struct.places[name].kind if name in struct.places else None


type_attributes(_StructType, _kind_of_field)


def _pointer(builder: Any, block: Any, word: int, held: Any) -> Any:
    return builder.bitcast(builder.gep(block, [_WORD(word)]), held.as_pointer())


def _load_constant(builder: Any, block: Any, word: int, held: Any) -> Any:
    """Read what no kernel can change, so that LLVM may lift the read out of loops."""
    value = builder.load(_pointer(builder, block, word, held))
    value.set_metadata("invariant.load", builder.module.add_metadata([]))
    return value


@lower_getattr_generic(_StructType)
def _get(context: Any, builder: Any, struct: _StructType, block: Any, name: str) -> Any:
    word, kind = struct.places[name]
    if isinstance(kind, _StructType):
        return _load_constant(builder, block, word, _WORD.as_pointer())
    if kind == types.boolean:
        return builder.trunc(builder.load(_pointer(builder, block, word, _WORD)), ir.IntType(1))
    if not isinstance(kind, types.Array):
        return builder.load(_pointer(builder, block, word, context.get_value_type(kind)))
    entry = context.get_data_type(kind.dtype)
    size = _WORD(context.get_abi_sizeof(entry))
    shape = [_load_constant(builder, block, word + 1 + axis, _WORD) for axis in range(kind.ndim)]
    array = context.make_array(kind)(context, builder)
    context.populate_array(
        array,
        data=_load_constant(builder, block, word, entry.as_pointer()),
        shape=shape,
        strides=[size] if kind.ndim == 1 else [builder.mul(shape[1], size), size],
        itemsize=size,
        meminfo=None,
    )
    return array_value(array)


@lower_setattr_generic(_StructType)
def _set(context: Any, builder: Any, signature: Any, values: Any, name: str) -> None:
    word, kind = signature.args[0].places[name]
    value = context.cast(builder, values[1], signature.args[1], kind)
    if kind == types.boolean:
        value = builder.zext(value, _WORD)
    elif kind not in (types.int64, types.float64):
        raise TypeError(f"A kernel cannot replace {name}. Assign to its entries.")
    builder.store(value, _pointer(builder, values[0], word, value.type))
