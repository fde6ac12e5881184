"""numba itself, which is imported only when a kernel must be compiled."""

import sys
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

_KNOWN_VERSIONS = (0, 62), (0, 68)  # the first and the last numba with which `numba_insides` has been tried

watchers: list[Callable[[], None]] = []  # each is called, in the thread that compiles, as a function is begun
_unregistered: list[Callable[..., object]] = []


def allow_in_kernels(function: Callable[..., object]) -> None:
    """Let compiled code call a plain Python function."""
    _unregistered.append(function)
    if "numba" in sys.modules:
        numba()


def numba() -> Any:
    """Import numba, and tell it of the functions that kernels may call."""
    module = _watched_numba()
    while _unregistered:
        module.extending.register_jitable(_unregistered.pop())
    return module


def tell_watchers() -> None:
    """Call those that watch for compiling."""
    for watcher in tuple(watchers):
        watcher()


@cache
def _watched_numba() -> Any:
    import numba
    from numba.core import event

    class Listener(event.Listener):  # type: ignore[misc]
        def on_start(self, _: object) -> None:
            tell_watchers()

        def on_end(self, _: object) -> None:
            pass

    event.register("numba:compile", Listener())
    return numba


@cache
def insides() -> ModuleType | None:
    """Return the module `numba_insides`, or None if this numba is not as that expects.

    A version that has not been tried is not trusted, as a change there could crash the process or miscompile.
    """
    if _KNOWN_VERSIONS[0] <= numba().version_info.short <= _KNOWN_VERSIONS[1] and not numba().config.DISABLE_JIT:
        with suppress(ImportError, AttributeError):
            from ppprtk.kernels import numba_insides

            return numba_insides
    return None


def ordinary(function: Any, options: dict[str, Any]) -> object:
    """Return numba's own dispatcher of a function, with its own cache.

    numba watches only a kernel's own file, though it builds in what the kernel takes from others.
    It names the cache's files after the function, so for that moment the name carries the state of all the sources.
    """
    name = function.__qualname__
    function.__qualname__ += f"_{_stamp('ppprtk') ^ _stamp(function.__module__.partition('.')[0], 1):08x}"
    try:
        dispatcher = numba().njit(cache=True, **options)(function)
    except RuntimeError:  # no folder can be written
        dispatcher = numba().njit(**options)(function)
    dispatcher.__qualname__ = function.__qualname__ = name
    return dispatcher


@cache
def _stamp(package: str, seed: int = 0) -> int:
    """A checksum of when each source file of a package was last changed."""
    roots = getattr(sys.modules[package], "__path__", ())
    changed = [each.stat().st_mtime for root in roots for each in Path(root).rglob("*.py")]
    return zlib.crc32(repr(sorted(changed)).encode(), seed)
