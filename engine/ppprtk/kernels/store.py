"""The cache of compiled kernels on disk, with a file for each kernel, signature and kind of machine."""

import os
import pickle
import sys
import zlib
from contextlib import suppress
from enum import EnumType
from functools import cache
from pathlib import Path
from types import CodeType, FunctionType
from typing import Any

import llvmlite
import llvmlite.binding as llvm
import numpy as np

from ppprtk.kernels.loader import MachineCode, numba_folder
from ppprtk.kernels.signatures import TupleType

_VERSION = 1  # raise it when an entry, the passes that optimise it, or what a file holds change
_NUMBA_SETTINGS = ("CPU_NAME", "CPU_FEATURES", "ENABLE_AVX", "OPT", "BOUNDSCHECK", "DISABLE_JIT")
_PACKAGE = Path(__file__).parent.parent
_OWN_FOLDER = f"kernels-{zlib.crc32(bytes(_PACKAGE)):08x}"  # several installations may share a folder


class KernelFile:
    """Where one kernel's machine code for one signature is kept."""

    def __init__(self, kernel: Any, signature: TupleType) -> None:
        self._name = f"{kernel.__module__}.{kernel.__name__.strip('<>')}-{_checksum((signature, _platform())):08x}"
        self.symbol = f"{self._name}-{_VERSION}-{_fingerprint(kernel):08x}"  # a file with another is out of date

    def read(self) -> MachineCode | None:
        """Return the code, or None if there is no file that is whole and up to date."""
        for folder in _folders():
            with suppress(OSError), (folder / f"{self._name}.kernel").open("rb") as file:
                if file.readline() == self._first_line(content := file.read()):
                    return MachineCode(*pickle.loads(content))
        return None

    def write(self, code: MachineCode) -> None:
        """Save the code if the disk takes it. Otherwise the next run compiles it again."""
        if (path := self.path()) is None:
            return
        content, draft = pickle.dumps(tuple(code)), Path(f"{path}.{os.getpid()}")
        try:
            draft.write_bytes(self._first_line(content) + content)
            draft.replace(f"{path}.kernel")
        except OSError:
            with suppress(OSError):
                draft.unlink()

    def path(self) -> str | None:
        """Return the path at which it is written, less its suffix, or None if no folder can be written."""
        for folder in _folders():
            with suppress(OSError):
                folder.mkdir(parents=True, exist_ok=True)
                if os.access(folder, os.W_OK):
                    return str(folder / self._name)
        return None

    def _first_line(self, content: bytes) -> bytes:
        return f"{self.symbol} {zlib.crc32(content):08x}\n".encode()


def _folders() -> list[Path]:
    """The folder that the user has named. Or else that of the installation, and the user's own if that is read-only."""
    if named := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(named, _OWN_FOLDER)]
    user = os.environ.get("XDG_CACHE_HOME") or f"{os.environ.get('HOME', '')}/.cache"
    own = _PACKAGE / "__pycache__/kernels"
    is_writable = os.access(next(each for each in (own, *own.parents) if each.exists()), os.W_OK)
    return [own] if is_writable else [own, Path(user, "ppprtk", _OWN_FOLDER)]


@cache
def _platform() -> int:
    """A checksum of all but the source that machine code depends on."""
    settings = {name: os.environ.get(f"NUMBA_{name}") for name in _NUMBA_SETTINGS}
    processor = llvm.get_host_cpu_name() if settings["CPU_NAME"] is None else ""
    with suppress(RuntimeError):  # some systems do not tell
        processor += llvm.get_host_cpu_features().flatten() if settings["CPU_FEATURES"] is None else ""
    try:
        numba_version = Path(numba_folder(), "_version.py").read_bytes()
    except OSError:  # a numba that is so different is not a known one, and nothing is saved for it
        numba_version = b""
    versions = (sys.version, np.__version__, llvmlite.__version__, numba_version)
    return _checksum((versions, llvm.get_process_triple(), processor, settings))


@cache
def _fingerprint(function: Any) -> int:
    """A checksum of a kernel's code and of all that is built into it: constants, classes and other kernels."""
    options, function = getattr(function, "options", None), getattr(function, "py_func", function)
    outer = [cell.cell_contents for cell in function.__closure__ or ()]
    return _checksum((options, _described(function.__code__, function), _described(outer, function)))


def _described(value: Any, user: Any) -> object:
    if isinstance(value, CodeType):
        used = [user.__globals__.get(name) for name in value.co_names if name != user.__name__]
        return value.co_code, value.co_names, _described([*value.co_consts, *used], user)
    if isinstance(value, list | tuple):
        return getattr(value, "_fields", None), [_described(each, user) for each in value]
    if isinstance(value, np.ndarray):
        return value.shape, value.dtype.char, zlib.crc32(value.tobytes())
    if isinstance(value, EnumType):
        return repr(value.__members__)
    if isinstance(value, type):
        return (
            value.__module__,
            value.__name__,
            getattr(value, "_fields", None),
            getattr(value, "_field_defaults", None),
        )
    if isinstance(value, FunctionType) or hasattr(value, "py_func"):  # one that is `inline`, or a kernel
        return _fingerprint(value)
    return value if isinstance(value, int | float | str | np.generic) else None


def _checksum(value: object) -> int:
    return zlib.crc32(ascii(value).encode())
