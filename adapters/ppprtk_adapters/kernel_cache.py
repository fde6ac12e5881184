"""Where compiled kernels are kept, and the notice that they are being compiled."""

import functools
import os
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import ppprtk
from ppprtk.kernels import compiler


def choose_folder() -> None:
    """Give a read-only installation or image a cache of the user's own. Call it before any kernel."""
    named = os.environ.get("NUMBA_CACHE_DIR")
    usual = Path(named) if named else Path(ppprtk.__file__).parent
    if not usual.exists() or os.access(usual, os.W_OK):
        return
    import shutil
    import tempfile

    user_cache = Path(os.environ.get("XDG_CACHE_HOME") or Path(os.environ.get("HOME", "/"), ".cache"))
    for folder in (user_cache / "ppprtk", Path(tempfile.gettempdir(), f"ppprtk-kernels-{os.getuid()}")):
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        except OSError:
            continue
        # The cache holds code, so it must not be a folder that another user prepared.
        if folder.lstat().st_uid == os.getuid() and os.access(folder, os.W_OK):
            if named and not any(folder.iterdir()):  # only the new folder will be read
                with suppress(OSError):
                    shutil.copytree(usual, folder, copy_function=_copy_whole, dirs_exist_ok=True)
                folder.chmod(0o700)
            os.environ["NUMBA_CACHE_DIR"] = str(folder)
            return


def _copy_whole(source: str, target: str) -> None:
    """Copy a file whole or not at all, as numba's own cache fails on one that a full disk has cut short."""
    try:
        Path(target).write_bytes(Path(source).read_bytes())
    except OSError:
        Path(target).unlink(missing_ok=True)
        raise


@functools.cache
def announce_compiling() -> None:
    """Print one notice on standard error if a kernel is not in the cache and must be compiled."""

    @functools.cache
    def announce() -> None:
        with suppress(OSError):
            print("ppprtk: compiling kernels at their first use; later runs start fast", file=sys.stderr)

    on_compiling(announce)


def on_compiling(callback: Callable[[], None]) -> Callable[[], None]:
    """Have `callback` called, in the thread that compiles, as each kernel begins. Returns a function that ends this."""
    compiler.watchers.append(callback)
    return functools.partial(compiler.watchers.remove, callback)
