"""The types of a call's arguments, described without numba."""

from typing import NamedTuple

import numpy as np

# Each type of scalar, with the classes that count as that.
SCALARS: dict[type, tuple[type, ...]] = {
    float: (float, np.float64),
    int: (int, np.int64),
    bool: (bool, np.bool_),
    type(None): (type(None),),
}
_SCALAR_OF = {each: kind for kind, classes in SCALARS.items() for each in classes}


class ArrayType(NamedTuple):
    """An ndarray of numbers or booleans, in the machine's byte order."""

    char: str  # numpy's letter for its elements
    ndim: int
    layout: str  # "C" or "F" if it is contiguous in that order, and otherwise "A"
    writeable: bool


class TupleType(NamedTuple):
    """A tuple, plain or named. That of a call's arguments is the call's signature."""

    kind: type
    fields: tuple[str, ...]
    items: tuple["ArrayType | TupleType | type", ...]


class UnusualTypeError(TypeError):
    """A kernel takes or gives something other than arrays, scalars and tuples, so only numba itself can call it."""


def type_of(value: object) -> ArrayType | TupleType | type:
    """Describe an argument. Raises UnusualTypeError."""
    if type(value) is np.ndarray and value.dtype.kind in "biuf" and value.dtype.isnative:
        layout = "C" if value.flags.c_contiguous else "F" if value.flags.f_contiguous else "A"
        return ArrayType(value.dtype.char, value.ndim, layout, value.flags.writeable)
    if isinstance(value, tuple) and (type(value) is tuple or hasattr(value, "_fields")):
        return signature_of(value)
    if type(value) not in _SCALAR_OF:
        raise UnusualTypeError(type(value))
    return _SCALAR_OF[type(value)]


def signature_of(arguments: tuple[object, ...]) -> TupleType:
    """Describe a call's arguments. Raises UnusualTypeError."""
    return TupleType(type(arguments), getattr(arguments, "_fields", ()), tuple(map(type_of, arguments)))
