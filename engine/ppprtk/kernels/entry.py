"""Writes the C function through which Python calls a kernel, at a fraction of what numba's own costs.

An epoch makes some 70 calls, which pass 400 arrays in and 180 out. numba names the type of each argument anew, wraps
each array in a reference count, and unpickles a class for each result. An entry compares its arguments with one
signature, and borrows their memory.
"""

from typing import Any

import llvmlite.binding as llvm
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types

from ppprtk.kernels import runtime
from ppprtk.kernels.signatures import SCALARS, ArrayType, TupleType, UnusualTypeError

_C_ORDER, _F_ORDER, _WRITEABLE = 0x1, 0x2, 0x400  # the flags of numpy's arrays
_INT, _POINTER = ir.IntType(32), cgutils.voidptr_t


def write(compiled: Any, signature: TupleType, name: str, releases_gil: bool) -> tuple[Any, tuple[object, ...]]:
    """Return an LLVM module with the entry of numba's compiled function, and the constants that the entry needs.

    Raises UnusualTypeError if the function's result is of such a type.
    """
    entry = _Entry(compiled, name)
    entry.write_check(signature)
    entry.write_call(releases_gil)
    module = llvm.parse_assembly(str(entry.function.module))
    module.link_in(llvm.parse_assembly(runtime.ARRAYS + runtime.memory(releases_gil)))
    return module, tuple(entry.constants)


class _Entry:
    """Writes `PyObject *entry(self, arguments, keywords)`, where `self` is a tuple: another function, and constants."""

    def __init__(self, compiled: Any, name: str) -> None:
        self._context, self._kernel = compiled.target_context, compiled.fndesc
        self.function = ir.Function(
            self._context.create_module("entry"), ir.FunctionType(_POINTER, [_POINTER] * 3), name
        )
        self.constants: list[object] = []
        self._code = ir.IRBuilder(self.function.append_basic_block())
        self._python = self._context.get_python_api(self._code)
        self._misfit = self.function.append_basic_block()

    def write_check(self, signature: TupleType) -> None:
        """Pass the call on to the other function, unless its arguments have the signature."""
        own, arguments, keywords = self.function.args
        with self._code.goto_block(self._misfit):
            self._code.ret(self._python.call(self._item(own, 0), arguments, keywords))
        self._require(cgutils.is_null(self._code, keywords))
        self._check(signature, arguments)

    def write_call(self, releases_gil: bool) -> None:
        """Convert the arguments, call the kernel, and convert its result or raise its exception."""
        code, python, convention = self._code, self._python, self._context.call_conv
        kinds = self._kernel.restype, self._kernel.argtypes
        arguments = [self._to_native(kind, self._item(self.function.args[1], i)) for i, kind in enumerate(kinds[1])]
        with code.if_then(python.c_api_error(), likely=False):  # an integer was too large
            code.ret(python.get_null_object())
        kernel = ir.Function(code.module, convention.get_function_type(*kinds), self._kernel.llvm_func_name)
        thread = python.save_thread() if releases_gil else None
        status, result = convention.call_function(code, kernel, *kinds, arguments, attrs=("noinline",))
        if releases_gil:
            python.restore_thread(thread)
        with code.if_then(status.is_ok, likely=True):
            code.ret(self._to_python(kinds[0], result))
        convention.raise_error(code, python, status)
        code.ret(python.get_null_object())

    def _check(self, kind: ArrayType | TupleType | type, value: ir.Value) -> None:
        if isinstance(kind, TupleType):
            self._require_class(value, kind.kind)
            size = self._field(value, object.__basicsize__, cgutils.intp_t)
            self._require(self._code.icmp_signed("==", size, size.type(len(kind.items))))
            for i, each in enumerate(kind.items):
                self._check(each, self._item(value, i))
        elif isinstance(kind, ArrayType):
            self._require_class(value, np.ndarray)
            mask = _WRITEABLE | _C_ORDER | (0 if kind.layout == "C" else _F_ORDER)  # a vector is in both orders
            flags = _WRITEABLE * kind.writeable | {"C": _C_ORDER, "F": _F_ORDER, "A": 0}[kind.layout]
            numbers = map(_INT, (np.dtype(kind.char).num, kind.ndim, mask, flags))
            self._require(cgutils.is_not_null(self._code, self._call("ppprtk_array_is", _INT, value, *numbers)))
        else:
            self._require_class(value, *SCALARS[kind])

    def _to_native(self, kind: Any, value: ir.Value) -> ir.Value:
        code, python = self._code, self._python
        if isinstance(kind, types.BaseTuple):
            items = [self._to_native(each, self._item(value, i)) for i, each in enumerate(kind)]
            return self._context.make_tuple(code, kind, items)
        if isinstance(kind, types.Array):  # with no owner, so nothing is counted: the caller's reference outlasts us
            array = cgutils.alloca_once(code, self._context.get_value_type(kind))
            self._call("numba_adapt_ndarray", _INT, value, code.bitcast(array, _POINTER))
            return code.load(array)
        if kind == types.boolean:
            return cgutils.is_not_null(code, python.object_istrue(value))
        if kind == types.none:
            return self._context.get_dummy_value()
        return python.float_as_double(value) if kind == types.float64 else python.long_as_longlong(value)

    def _to_python(self, kind: Any, value: ir.Value) -> ir.Value:
        code, python = self._code, self._python
        if isinstance(kind, types.Array) and isinstance(kind.dtype, types.Number | types.Boolean):
            native = code.bitcast(cgutils.alloca_once_value(code, value), _POINTER)
            numbers = map(_INT, (np.dtype(kind.dtype.name).num, kind.ndim, _WRITEABLE * kind.mutable))
            return self._call("ppprtk_to_ndarray", _POINTER, native, *numbers)
        if isinstance(kind, types.Number | types.Boolean | types.NoneType):
            return python.from_native_value(kind, value)
        if not isinstance(kind, types.BaseTuple):
            raise UnusualTypeError(kind)
        items = python.tuple_new(len(kind))
        for i, each in enumerate(kind):
            python.tuple_setitem(items, i, self._to_python(each, code.extract_value(value, i)))
        if not isinstance(kind, types.BaseNamedTuple):
            return items
        named = python.call_function_objargs(
            self._constant(tuple.__new__), (self._constant(kind.instance_class), items)
        )
        python.decref(items)
        return named

    def _require(self, condition: ir.Value) -> None:
        onward = self.function.append_basic_block()
        self._code.cbranch(condition, onward, self._misfit)
        self._code.position_at_end(onward)

    def _require_class(self, value: ir.Value, *classes: type) -> None:
        its_class = self._field(value, object.__basicsize__ - 8, _POINTER)  # the last field of every object
        first, *others = (self._code.icmp_unsigned("==", its_class, self._constant(each)) for each in classes)
        self._require(self._code.or_(first, *others) if others else first)

    def _constant(self, value: object) -> ir.Value:
        if value not in self.constants:
            self.constants.append(value)
        return self._item(self.function.args[0], 1 + self.constants.index(value))

    def _item(self, items: ir.Value, index: int) -> ir.Value:
        return self._field(items, tuple.__basicsize__ + 8 * index, _POINTER)

    def _field(self, address: ir.Value, offset: int, kind: ir.Type) -> ir.Value:
        return self._code.load(self._code.bitcast(self._code.gep(address, [_INT(offset)]), kind.as_pointer()))

    def _call(self, name: str, result: ir.Type, *arguments: ir.Value) -> ir.Value:
        signature = ir.FunctionType(result, [each.type for each in arguments])
        return self._code.call(cgutils.get_or_insert_function(self._code.module, signature, name), arguments)
