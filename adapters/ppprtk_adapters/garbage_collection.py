"""Keeps Python's garbage collector from holding up an epoch."""

import atexit
import gc
import sys
from functools import cache

_STARTING, _RUNNING = 300_000, 50_000  # new objects between collections


def put_off_collecting() -> None:
    """Make collections rare until `settle`, as collecting among the imports would take a third of start-up.

    It is only for a process that is all ours: the command's, or a worker's.
    """
    gc.set_threshold(_STARTING)
    atexit.register(_skip_last_collection)


def settle() -> None:
    """Leave all that start-up has made out of later collections, each of which would hold up an epoch by 0.1 s.

    It acts once, and only after `put_off_collecting`.
    """
    if gc.get_threshold()[0] == _STARTING:
        gc.freeze()
        gc.set_threshold(_RUNNING)


@cache
def collect_early() -> None:
    """In a user's program, do now the full collection that start-up has made due. It acts once."""
    if gc.isenabled():
        gc.collect()


def _skip_last_collection() -> None:
    if "ncompress" in sys.modules:  # it reports a leak on standard error unless it is collected
        gc.unfreeze()
    else:
        gc.freeze()
