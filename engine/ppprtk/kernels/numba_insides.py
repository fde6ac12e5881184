"""All that leans on numba's private classes: it compiles a kernel to an object file that runs without numba.

`compiler.py` does without this module if importing it fails.
"""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import llvmlite.binding as llvm
import numba
import numpy as np
from numba.core import types
from numba.core.codegen import JITCodeLibrary, JITCPUCodegen
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.core.runtime.context import NRTContext
from numba.core.typing.npydecl import NumpyRulesArrayOperator

from ppprtk.kernels import entry, loader
from ppprtk.kernels.signatures import ArrayType, TupleType, UnusualTypeError

_USED = {
    JITCPUCodegen: ("_library_class", "_pass_builder", "set_env"),
    JITCodeLibrary: (
        "_optimize_functions",
        "_optimize_final_module",
        "_finalize_final_module",
        "_get_module_for_linking",
    ),
    NRTContext: ("get_meminfos",),
    NumpyRulesArrayOperator: ("generic",),
}
if sys.maxsize < 2**32 or not all(hasattr(owner, name) for owner, names in _USED.items() for name in names):
    raise ImportError("numba's classes are not as expected")


def built_in(function: Any, options: dict[str, object]) -> object:
    """Return a dispatcher of a function that only compiled code can call."""
    return numba.njit(**options, no_cpython_wrapper=True, no_cfunc_wrapper=True)(function)


def machine_code(kernel: Any, signature: TupleType, name: str) -> loader.MachineCode | None:
    """Compile a kernel with an entry of that name. Returns None if it cannot run without numba."""
    argument_types, codegen = tuple(_numba_type(signature)), cpu_target.target_context.codegen()
    with global_compiler_lock:  # so no other code is compiled with the shortcuts
        with _shortcuts():
            kernel.built_in.compile(argument_types)
        compiled = kernel.built_in.overloads[argument_types]
        try:
            module, constants = entry.write(compiled, signature, name, kernel.options["nogil"])
        except UnusualTypeError:
            return None
        module.link_in(compiled.library._get_module_for_linking(), preserve=True)
        if any(each.name.startswith("numba.dynamic") for each in module.global_variables):  # this process's addresses
            return None
        _optimise(module, name, codegen._tm)
        needed = [each.name for each in (*module.functions, *module.global_variables) if each.is_declaration]
        if not all(each.startswith("llvm.") or loader.can_link(each) for each in needed):
            return None
        return loader.MachineCode(codegen._tm.emit_object(module), name, constants)


@contextmanager
def _shortcuts() -> Iterator[None]:
    """Spare numba the work whose result it would throw away."""
    type_of_ufunc = NumpyRulesArrayOperator.generic

    def type_of_operator(template: Any, operands: Any, keywords: Any) -> object:
        has_array = any(isinstance(each, types.ArrayCompatible) for each in operands)
        return type_of_ufunc(template, operands, keywords) if has_array else None

    with ExitStack() as undo:
        for owner, name, shortcut in (
            (JITCPUCodegen, "_library_class", _Library),
            (JITCPUCodegen, "set_env", lambda *_: None),  # only numba's own entries need an environment
            (NRTContext, "get_meminfos", _owners),
            (NumpyRulesArrayOperator, "generic", type_of_operator),
        ):
            undo.callback(setattr, owner, name, getattr(owner, name))
            setattr(owner, name, shortcut)
        yield


def _owners(runtime: Any, code: Any, kind: Any, value: Any) -> list[tuple[Any, Any]]:
    """The owners of the memory in a value, to be counted. numba would also write code to fetch all its other fields."""
    models = runtime._context.data_model_manager
    found = [(kind, models[kind].get_nrt_meminfo(code, value))] if models[kind].has_nrt_meminfo() else []
    for inner, fetch in models[kind].traverse(code):
        if models[inner].contains_nrt_meminfo():
            found += _owners(runtime, code, inner, fetch(value))
    return found


def _numba_type(kind: ArrayType | TupleType | type) -> Any:
    if isinstance(kind, ArrayType):
        return types.Array(numba.from_dtype(np.dtype(kind.char)), kind.ndim, kind.layout, readonly=not kind.writeable)
    if isinstance(kind, TupleType):
        return types.BaseTuple.from_types([_numba_type(each) for each in kind.items], kind.kind)
    return numba.typeof(kind())


def _optimise(module: Any, entry_name: str, machine: Any) -> None:
    for each in (*module.functions, *module.global_variables):
        if not (each.is_declaration or each.name == entry_name):
            each.linkage = "internal"
    tuning = llvm.create_pipeline_tuning_options(2)
    tuning.loop_unrolling = tuning.loop_interleaving = False  # they double the code, and the loops are short
    builder = llvm.create_pass_builder(machine, tuning)
    passes = builder.getModulePassManager()
    passes.add_refprune_pass()
    passes.run(module, builder)


class _Library(JITCodeLibrary):  # type: ignore[misc]
    """Holds a function for others to build in, with no machine code of its own.

    numba optimises and translates every function, and again in each of its callers, which takes 40% of its time.
    """

    _final_module: Any

    def _optimize_functions(self, module: Any) -> None:
        """Optimise just enough to prune the reference counting, which would keep loops from being vectorised."""
        module.data_layout = self._codegen._data_layout
        passes = llvm.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.add_instruction_combine_pass()
        passes.add_simplify_cfg_pass()
        passes.add_refprune_pass()
        passes.run(module, self._codegen._pass_builder(opt=0))

    def _optimize_final_module(self) -> None:
        """Do nothing: the kernel that builds it in is optimised as a whole."""

    def _finalize_final_module(self) -> None:
        for function in self._final_module.functions:
            if not function.is_declaration and function.linkage == llvm.Linkage.external:
                function.linkage = "linkonce_odr"  # so that a caller may link it twice
        self._shared_module, self._finalized = self._final_module, True
