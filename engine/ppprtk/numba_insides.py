"""All that leans on numba's private classes, so that kernels compile faster and load without the compiler.

`compiled.py` does without this module if importing it fails.
"""

import zlib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from enum import EnumType
from functools import cache, cached_property
from types import FunctionType
from typing import Any, ClassVar, Self

import llvmlite.binding as llvm
import numba
import numpy as np
from numba.core.caching import CompileResultCacheImpl, FunctionCache
from numba.core.codegen import JITCodeLibrary, JITCPUCodegen
from numba.core.compiler import Compiler
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher
from numba.core.runtime import rtsys

Signature = tuple[object, ...]
_ENTRY_VERSION = 4  # raise it when the kernels' options, the passes below or what an entry holds change
_OVERRIDDEN = {
    CPUDispatcher: ("compile", "_compile_for_args", "_compilation_chain_init_hook", "_numba_type_"),
    Compiler: ("compile_extra",),
    JITCPUCodegen: ("_library_class", "_pass_builder"),
    JITCodeLibrary: ("add_ir_module", "_optimize_functions", "_optimize_final_module"),
    FunctionCache: ("_impl_class", "_load_overload", "_index_key"),
    CompileResultCacheImpl: ("reduce", "filename_base"),
}
if not all(hasattr(owner, name) for owner, names in _OVERRIDDEN.items() for name in names):
    raise ImportError("numba's classes are not as expected")


class Kernel(CPUDispatcher):  # type: ignore[misc]
    """A kernel as Python calls it. Other kernels call a twin, which is only ever built into them."""

    # It is entered, with the path of a kernel's files less their suffix, while one that the cache lacks is compiled.
    claim: ClassVar[Callable[[str], AbstractContextManager[object]]] = nullcontext
    _cache: Any
    _noted: ClassVar[dict[tuple["Kernel", Signature], None] | None] = None

    @classmethod
    def of(cls, function: Callable[..., object], options: dict[str, Any]) -> Self:
        """Make a kernel of a function, with options as `numba.njit` takes them."""
        options = options | {"nopython": True, "no_cfunc_wrapper": True}
        return cls(function, targetoptions=options, pipeline_class=_Compiler)

    @classmethod
    @contextmanager
    def interpreted(cls) -> Iterator[dict[tuple["Kernel", Signature], None]]:
        """Run the kernels that are not loaded as plain Python, and collect the types with which Python calls them.

        The process must have only one thread.
        """
        cls._noted = {}
        try:
            yield cls._noted
        finally:
            cls._noted = None

    def compile(self, signature: Signature) -> object:
        """Load the kernel for these types, or compile it under a claim."""
        with global_compiler_lock:
            if not isinstance(self._cache, _Cache):  # most kernels are only ever built into others, and need none
                with suppress(RuntimeError):  # no folder can be written, so nothing is cached
                    self._cache = _Cache(self.py_func)
            with ExitStack() as self._cache.claims:
                return super().compile(signature)

    def _compilation_chain_init_hook(self) -> None:
        """No kernel uses an extension of numba, and to search for those reads every installed package's metadata."""

    def _compile_for_args(self, *arguments: object) -> object:
        if self._noted is None:
            return super()._compile_for_args(*arguments)
        self._noted[self, tuple(map(self.typeof_pyval, arguments))] = None
        return _plain(self.py_func)

    @cached_property
    def _twin(self) -> object:
        return numba.jit(**self.targetoptions, no_cpython_wrapper=True)(self.py_func)

    @property
    def _numba_type_(self) -> object:
        return numba.typeof(self._twin)


@cache
def _plain(function: Any) -> FunctionType:
    """A copy of a kernel's function that calls such copies in place of other kernels."""
    called = {name: function.__globals__.get(name) for name in function.__code__.co_names}
    copies = {name: _plain(each.py_func) for name, each in called.items() if _is_other_kernel(each, function)}
    return FunctionType(function.__code__, function.__globals__ | copies, argdefs=function.__defaults__)


def _is_other_kernel(value: object, function: object) -> bool:
    return isinstance(value, Kernel) and value.py_func is not function


class _Compiler(Compiler):  # type: ignore[misc]
    """Gives a kernel, and all that is compiled on its behalf, a `_Library`."""

    def compile_extra(self, function: object) -> object:
        """Compile a kernel. The compiler's lock is held, so nothing else gets such a library."""
        codegen = self.state.targetctx.codegen()
        usual, codegen._library_class = codegen._library_class, _Library
        try:
            return super().compile_extra(function)
        finally:
            codegen._library_class = usual


class _Library(JITCodeLibrary):  # type: ignore[misc]
    """Optimises and makes machine code only where Python can call.

    numba does both for every function, and again in each of its callers, which takes 40% of its time.
    """

    _is_called_from_python = False
    _final_module: Any

    def add_ir_module(self, module: Any) -> None:
        """Add a function, or the wrapper through which Python calls it."""
        self._is_called_from_python |= module.name == "wrapper"
        super().add_ir_module(module)

    def _optimize_functions(self, module: Any) -> None:
        """Only as far as it takes to prune the reference counting, which would keep loops from being vectorised."""
        module.data_layout = self._codegen._data_layout
        passes = llvm.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.add_instruction_combine_pass()
        passes.add_simplify_cfg_pass()
        passes.add_refprune_pass()
        passes.run(module, self._codegen._pass_builder(opt=0))

    def _optimize_final_module(self) -> None:
        module = self._final_module
        if self._is_called_from_python:
            for function in module.functions:
                if not (function.is_declaration or function.name.startswith("_ZN7cpython")):  # all but the wrapper
                    function.linkage = "internal"
            tuning = llvm.create_pipeline_tuning_options(2)
            tuning.loop_unrolling = tuning.loop_interleaving = False  # they double the code, and the loops are short
            builder = llvm.create_pass_builder(self._codegen._tm, tuning)
            passes = builder.getModulePassManager()
            passes.add_refprune_pass()
            passes.run(module, builder)
            return
        for function in module.functions:
            if not function.is_declaration and function.linkage == llvm.Linkage.external:
                function.linkage = "linkonce_odr"  # so that a caller may link it twice
        # numba writes to each function's environment, so those variables must exist in memory.
        names = [each.name for each in module.global_variables if each.name.startswith("_ZN08NumbaEnv")]
        self._shared_module = module
        self._final_module = llvm.parse_assembly("".join(f'@"{name}" = common global ptr null\n' for name in names))


class _Entries(CompileResultCacheImpl):  # type: ignore[misc]
    """An entry has only machine code. numba's also have the bitcode, for other kernels to build in."""

    def reduce(self, result: Any) -> tuple[Any, ...]:
        """Return what is saved of a compiled kernel."""
        (name, kind, (machine_code, _)), *rest, _annotated_source, reload, environments = super().reduce(result)
        entry = llvm.parse_assembly(f'@"{result.fndesc.llvm_cpython_wrapper_name}" = global i8 0')  # numba looks for it
        needed = tuple(each for each in environments if each.consts)  # to load one imports its part of numba
        return (name, kind, (machine_code, entry.as_bitcode())), *rest, "", reload, needed


class _Cache(FunctionCache):  # type: ignore[misc]
    """numba's own cache would take half of the start-up."""

    _impl_class = _Entries
    claims: ExitStack

    def load_overload(self, signature: Signature, context: object) -> object:
        """Load a kernel without first importing all that it takes to compile. Returns None if it must be compiled."""
        rtsys.initialize(context)
        if (found := self._found(signature, context)) is not None:
            return found
        self.claims.enter_context(Kernel.claim(f"{self.cache_path}/{self._impl.filename_base}"))
        return self._found(signature, context)  # another process may have had the claim

    def _found(self, signature: Signature, context: object) -> object:
        found = self._load_overload(signature, context)
        # Two processes that save a kernel for different types at once may give both entries one file.
        return found if found is None or found.signature.args == signature else None

    def save_overload(self, signature: object, result: object) -> None:
        """Save a compiled kernel if the disk takes it. Otherwise the next run compiles it again."""
        with suppress(OSError):
            super().save_overload(signature, result)

    def _index_key(self, signature: object, codegen: object) -> tuple[object, ...]:
        """numba watches only a kernel's own file, though it builds in what the kernel takes from others."""
        return (*super()._index_key(signature, codegen), _fingerprint(self._py_func), _ENTRY_VERSION)


@cache
def _fingerprint(function: Any) -> int:
    code = function.__code__
    used = (*code.co_consts, *(function.__globals__.get(name) for name in code.co_names if name != code.co_name))
    return zlib.crc32(repr((code.co_code, code.co_names, [_described(each) for each in used])).encode())


def _described(value: Any) -> object:
    if isinstance(value, np.ndarray):
        return zlib.crc32(value.tobytes())
    if isinstance(value, EnumType):
        return repr(value.__members__)
    if isinstance(value, type):
        return getattr(value, "_fields", None)
    if isinstance(value, int | float | tuple):
        return value
    if isinstance(value, FunctionType):  # one that is `inline`
        return _fingerprint(value)
    return _fingerprint(value.py_func) if numba.extending.is_jitted(value) else None
