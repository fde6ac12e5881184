"""A kernel as Python calls it: its machine code is loaded or compiled at the first call with each signature."""

import inspect
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache, cached_property, update_wrapper
from types import FunctionType
from typing import Any, ClassVar

from ppprtk.kernels import compiler, loader
from ppprtk.kernels.signatures import TupleType, UnusualTypeError, signature_of
from ppprtk.kernels.store import KernelFile

Call = tuple["Kernel", TupleType]

_lock = threading.RLock()


class Kernel:
    """A function that runs as machine code."""

    # Each kernel has a `__call__` of its own: the code that was loaded last, which passes on calls of other signatures.
    __slots__ = ("__call__", "__dict__", "__weakref__")
    # It is entered, with the path of a kernel's file less its suffix, while one that the cache lacks is compiled.
    claim: ClassVar[Callable[[str], AbstractContextManager[object]]] = nullcontext
    _noted: ClassVar[dict[Call, None] | None] = None

    def __init__(self, function: Any, **options: object) -> None:
        """The options are those of `numba.njit`."""
        self.__call__: Callable[..., Any] = self._dispatch
        self.py_func, self.options = function, options
        self.loaded: dict[TupleType, Callable[..., Any]] = {}
        update_wrapper(self, function)

    @classmethod
    @contextmanager
    def interpreted(cls) -> Iterator[dict[Call, None]]:
        """Run the kernels that are not loaded as plain Python, and collect the signatures with which they are called.

        The process must have only one thread.
        """
        cls._noted = {}
        try:
            yield cls._noted
        finally:
            cls._noted = None

    def load(self, signature: TupleType) -> Callable[..., Any]:
        """Return the function for a signature. It is compiled if the cache does not have it."""
        with _lock:
            if signature not in self.loaded:
                file = KernelFile(self, signature)
                if code := file.read() or self._compiled(signature, file):
                    self.loaded[signature] = self.__call__ = loader.load(code, self.__call__)
                else:
                    self.loaded[signature] = self.ordinary
                    self.__call__ = self.__call__ if compiler.insides() else self.ordinary
            return self.loaded[signature]

    @cached_property
    def ordinary(self) -> Any:
        """The function as numba itself compiles, caches and calls it: for unusual types, or an unknown numba."""
        return compiler.ordinary(self.py_func, self.options)

    @cached_property
    def built_in(self) -> Any:
        """The function as other compiled code calls it."""
        return ours.built_in(self.py_func, self.options) if (ours := compiler.insides()) else self.ordinary

    @property
    def _numba_type_(self) -> object:
        return compiler.numba().typeof(self.built_in)

    def _dispatch(self, *arguments: object, **keywords: object) -> object:
        if keywords or len(arguments) != self.py_func.__code__.co_argcount:
            bound = inspect.signature(self.py_func).bind(*arguments, **keywords)
            bound.apply_defaults()
            arguments = bound.args
        try:
            signature = signature_of(arguments)
        except UnusualTypeError:
            return self.ordinary(*arguments)
        if self._noted is None:
            return self.load(signature)(*arguments)
        self._noted[self, signature] = None
        return _plain(self.py_func)(*arguments)

    def _compiled(self, signature: TupleType, file: KernelFile) -> loader.MachineCode | None:
        if (ours := compiler.insides()) is None:
            return None
        with Kernel.claim(path) if (path := file.path()) else nullcontext():
            if found := file.read():  # another process has had the claim
                return found
            code: loader.MachineCode | None = ours.machine_code(self, signature, file.symbol)
            if code:
                file.write(code)
            return code


@cache
def _plain(function: Any) -> FunctionType:
    """A copy of a kernel's function that calls such copies in place of other kernels."""
    called = {name: function.__globals__.get(name) for name in function.__code__.co_names}
    others = {name: each for name, each in called.items() if isinstance(each, Kernel) and each.py_func is not function}
    copies = {name: _plain(each.py_func) for name, each in others.items()}
    return FunctionType(function.__code__, function.__globals__ | copies, argdefs=function.__defaults__)
