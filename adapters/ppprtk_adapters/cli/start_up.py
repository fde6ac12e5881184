"""Shortens the start-up of a process that is all ours."""

import atexit
import gc
import sys
from importlib import import_module
from importlib.util import find_spec, module_from_spec

_STARTING, _RUNNING = 300_000, 20_000  # new objects between collections of garbage


def put_off_collecting() -> None:
    """Collecting among what the imports make would take a third of start-up."""
    gc.set_threshold(_STARTING)
    atexit.register(_skip_last_collection)


def settle() -> None:
    """What start-up has made lasts to the end. Leave it out of collections, which would hold up an epoch by 0.1 s."""
    if gc.get_threshold()[0] == _STARTING:
        gc.freeze()
        gc.set_threshold(_RUNNING)


def _skip_last_collection() -> None:
    if "ncompress" in sys.modules:  # it reports a leak on standard error unless it is collected
        gc.unfreeze()
    else:
        gc.freeze()


def defer_package(name: str) -> None:
    """Let a package's modules be imported alone. Its `__init__` runs when anything else is asked of it."""
    spec = None if name in sys.modules else find_spec(name)
    if spec is None or spec.loader is None:
        return
    package, run = module_from_spec(spec), spec.loader.exec_module

    def load(attribute: str) -> object:
        if find_spec(f"{name}.{attribute}") is not None:
            return import_module(f"{name}.{attribute}")
        del vars(package)["__getattr__"]
        run(package)
        return getattr(package, attribute)

    vars(package)["__getattr__"] = load
    sys.modules[name] = package
