"""Finds what tests need from outside the project, and skips without it."""

import functools
import itertools
import os
import shutil
import socket
from contextlib import suppress
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent
SHARED = Path(os.environ.get("PPPRTK_SHARED", ROOT.parent / "shared")).resolve()
_BLOCK = 500


def shared(relative):
    path = SHARED / relative
    if not path.exists():
        pytest.skip(f"needs {relative} of the reference data: set PPPRTK_SHARED to its folder")
    return path


def program(name):
    path = shutil.which(name) or shutil.which(name, path="/usr/sbin")
    if path is None:
        pytest.skip(f"needs the program {name}")
    return path


def free_port():
    """The next one is free too. The kernel's own picks would not do: any connection may take one at any time."""
    for port in itertools.islice(_own_ports()[1], _BLOCK):
        with suppress(OSError), socket.socket() as first, socket.socket() as second:
            first.bind(("127.0.0.1", port))
            second.bind(("127.0.0.1", port + 1))
            return port
    raise OSError("no port is free")


@functools.cache
def _own_ports():
    """A block below the ephemeral range. Holding its first port keeps other test processes out of it."""
    holder = socket.socket()
    for first in range(20_000, 32_000, _BLOCK):
        with suppress(OSError):
            holder.bind(("127.0.0.1", first))
            return holder, itertools.cycle(range(first + 2, first + _BLOCK, 2))
    raise OSError("no block of ports is free")
