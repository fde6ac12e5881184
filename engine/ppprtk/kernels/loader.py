"""Makes a Python function of a kernel's machine code.

That takes LLVM's linker and a small C library of numba's, but not numba itself, whose import would take as long as
all the rest of start-up.
"""

import builtins
import ctypes
import sys
from collections.abc import Callable
from functools import cache
from importlib import import_module
from importlib.machinery import PathFinder
from importlib.util import find_spec, module_from_spec
from typing import Any, NamedTuple

import llvmlite.binding as llvm

# Their places in numpy's table of C functions, which are part of its binary interface.
_NUMPY_API = {"PyArray_Type": 2, "PyArray_NewCopy": 85, "PyArray_New": 93, "PyArray_SetBaseObject": 282}
_VARARGS_AND_KEYWORDS = 0x3


class MachineCode(NamedTuple):
    """A kernel that has been compiled for one signature."""

    object_file: bytes
    entry: str  # the C function `PyObject *entry(self, arguments, keywords)`
    constants: tuple[object, ...]  # the objects that it finds in `self`, after the function for other signatures


class _MethodDef(ctypes.Structure):
    _fields_ = (("name", ctypes.c_char_p), ("code", ctypes.c_size_t), ("flags", ctypes.c_int), ("doc", ctypes.c_char_p))


_definitions: list[_MethodDef] = []  # Python keeps only their addresses


def load(code: MachineCode, otherwise: Callable[..., Any]) -> Callable[..., Any]:
    """Return the function that runs this code if the arguments have its signature, and otherwise calls `otherwise`."""
    linker = _linker()
    linker.add_object_file(llvm.ObjectFileRef.from_data(code.object_file))
    linker.finalize_object()
    _definitions.append(_MethodDef(b"kernel", linker.get_function_address(code.entry), _VARARGS_AND_KEYWORDS, None))
    new = _python_function("PyCFunction_NewEx", ctypes.py_object, ctypes.c_void_p, ctypes.py_object, ctypes.c_void_p)
    function: Callable[..., Any] = new(ctypes.addressof(_definitions[-1]), (otherwise, *code.constants), None)
    return function


def can_link(symbol: str) -> bool:
    """Tell whether machine code that uses this function or variable can be loaded. LLVM aborts on any other."""
    return symbol in _symbols() or hasattr(ctypes.pythonapi, symbol)


@cache
def numba_folder() -> str:
    """Return where numba is installed."""
    spec = find_spec("numba")
    if spec is None or not spec.submodule_search_locations:
        raise ModuleNotFoundError("No module named 'numba'", name="numba")
    return spec.submodule_search_locations[0]


@cache
def _linker() -> Any:
    for name, address in _symbols().items():
        llvm.add_symbol(name, address)
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(jit=True)
    linker = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
    # It must never be freed, not even at exit: an array's memory is released by the code that made it.
    _python_function("Py_IncRef", None, ctypes.py_object)(linker)
    return linker


@cache
def _symbols() -> dict[str, int]:
    """The addresses of what kernels may use beside the C library and Python's own functions, under numba's names."""
    pointer_in = _python_function(
        "PyCapsule_GetPointer", ctypes.POINTER(ctypes.c_size_t), ctypes.py_object, ctypes.c_void_p
    )
    numpy_api = pointer_in(import_module("numpy._core._multiarray_umath")._ARRAY_API, None)
    errors = [each for each in vars(builtins).values() if isinstance(each, type) and issubclass(each, BaseException)]
    return (
        {f"numba_{name}": address for name, address in _numba_library().c_helpers.items()}
        | {f"PyExc_{each.__name__}": id(each) for each in errors}
        | {f"ppprtk_{name}": numpy_api[index] for name, index in _NUMPY_API.items()}
    )


def _numba_library() -> Any:
    """Import numba's library of C functions alone. numba gets the same one if it is imported later."""
    name = "numba._helperlib"
    if name in sys.modules:
        return sys.modules[name]
    spec = PathFinder.find_spec(name, [numba_folder()])
    assert spec is not None
    module = module_from_spec(spec)
    sys.modules.pop(name, None)
    return module


def _python_function(name: str, result: Any, *arguments: Any) -> Any:
    return ctypes.PYFUNCTYPE(result, *arguments)((name, ctypes.pythonapi))
