"""Compiles a first run's kernels on all cores.

numba compiles in one thread, and each kernel only when it is called. So the first kernel that the cache lacks starts
the program in `rehearsal.py`, which compiles those that will follow. The processes share only the cache, and a lock on
each kernel in it, so the run goes on by itself if they fail.
"""

import os
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO

from ppprtk.kernels.compiler import tell_watchers
from ppprtk.kernels.kernel import Kernel
from ppprtk_adapters import machine

_PROCESS_BYTES = 400 * 2**20  # what one that compiles may take
_MOST_HELPERS = 7  # with more, the largest kernel alone decides the time
_CACHE_BYTES = 50 * 2**20
_PATIENCE_S, _POLL_S = 120.0, 0.01  # for a kernel that another process is compiling

_expected: set[str] = set()
_rehearsed: set[str] = set()


def expect(*modes: str) -> None:
    """Name the modes whose kernels this process will need. Nothing happens while the cache has each kernel."""
    _expected.update("rtk" if mode == "ppp-rtk" else mode for mode in modes)  # their rovers call the same ones
    Kernel.claim = _claim


def lock_file(path: str) -> IO[bytes]:
    """Open the file that is locked while a kernel is compiled. `path` is that of its file, less the suffix."""
    return Path(f"{path}.lock").open("ab")


def try_lock(file: IO[bytes]) -> bool:
    """Lock a file until it is closed, and return False if another process has it."""
    import fcntl

    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


@contextmanager
def _claim(path: str) -> Iterator[None]:
    """Wait while another process compiles the kernel. Where there can be no lock, each compiles for itself."""
    with ExitStack() as held:
        with suppress(OSError, ImportError):
            file = held.enter_context(lock_file(path))
            is_ours, until_s = try_lock(file), time.monotonic() + _PATIENCE_S
            _start_helpers(Path(path).parent)
            if not is_ours:
                tell_watchers()
            while not try_lock(file) and time.monotonic() < until_s:
                time.sleep(_POLL_S)
        yield


def _start_helpers(folder: Path) -> None:
    import shutil
    import subprocess
    import threading

    if not (new := _expected - _rehearsed):
        return
    _rehearsed.update(new)
    count = int(min(machine.usable_cores(), machine.usable_memory_bytes() / _PROCESS_BYTES, _MOST_HELPERS + 1)) - 1
    if count > 0 and sys.executable and shutil.disk_usage(folder).free > _CACHE_BYTES:
        command = [sys.executable, "-P", "-m", f"{__package__}.rehearsal", str(os.getpid()), str(count), *sorted(new)]
        quiet = subprocess.DEVNULL
        threading.Thread(
            target=subprocess.Popen(command, stdin=quiet, stdout=quiet, stderr=quiet).wait, daemon=True
        ).start()
