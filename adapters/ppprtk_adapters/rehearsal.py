"""Short runs on simulated data that call the kernels of each mode, and the program that compiles those ahead."""

import os
import sys
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from ppprtk.kernels.kernel import Call, Kernel
from ppprtk.simulation.scenario import Scenario
from ppprtk_adapters import first_run
from ppprtk_adapters.garbage_collection import put_off_collecting
from ppprtk_adapters.session import solve
from ppprtk_adapters.simulation.files import ScenarioFiles, write_scenario

# The least that reaches a fix, as these are run with no compiler.
BRIEF = {"duration_s": 2, "systems": "G", "spacing_km": 1, "noise": 0.3}
REHEARSALS: dict[str, dict[str, Any]] = {
    "spp": BRIEF | {"stations": 0},
    "rtk": BRIEF,
    "ppp": BRIEF | {"stations": 0, "precise": True},
}


@contextmanager
def simulated(scenario: dict[str, Any], **formats: Any) -> Iterator[ScenarioFiles]:
    """Write a scenario's files to a temporary folder."""
    with tempfile.TemporaryDirectory(prefix="ppprtk-rehearsal-") as folder:
        yield write_scenario(Scenario(**scenario), Path(folder), products=scenario.get("precise", False), **formats)


def solve_files(files: ScenarioFiles, **options: Any) -> None:
    """Solve the rover with all of these files, but for those that the options replace."""
    inputs = {"base": files.bases, "nav": files.navigation, "antex": files.antex}
    inputs |= {"sp3": files.sp3, "clk": files.clock, "bias": files.bias}
    given: dict[str, Any] = {key: value for key, value in (inputs | options).items() if value}
    for _ in solve(files.rover, warn=lambda _: None, **given):
        pass


def foreseen_calls(mode: str) -> list[Call]:
    """Run a mode's rehearsal as plain Python, and return the kernels that it called, with their arguments' types."""
    # Plain Python raises where a kernel gives NaN. What was called until then is still worth compiling.
    with Kernel.interpreted() as noted, simulated(REHEARSALS[mode]) as files, suppress(Exception):
        noted.clear()  # the simulator's are not needed
        solve_files(files, mode=mode)
    return list(noted)


def compile_ahead(parent: int, processes: int, modes: Iterable[str]) -> None:
    """Find the kernels that the rehearsals call, and compile them into the cache, for as long as `parent` runs."""
    calls = dict.fromkeys(call for mode in modes for call in foreseen_calls(mode))
    # The parent's own decoders come first, and it needs no others. It goes through the others in order, so the
    # largest of the later ones go first here: then neither waits for the other, and all end together.
    wanted = [call for call in calls if call[0].__module__.startswith("ppprtk.")]
    sizes = [sum(len(each.__code__.co_code) for each in _built_in(kernel.py_func)) for kernel, _ in wanted]
    wanted = [wanted[i] for i in sorted(range(len(wanted)), key=lambda i: -sizes[i] * i)]
    Kernel.claim = _claim_if_free
    children = []
    for _ in range(processes - 1):
        if not (child := os.fork()):
            _compile(wanted, parent)
            os._exit(0)
        children.append(child)
    _compile(wanted, parent)
    for child in children:
        os.waitpid(child, 0)


def _built_in(function: Any) -> set[Any]:
    """A kernel's function, and those of all the kernels that it calls."""
    called = {getattr(function.__globals__.get(name), "py_func", function) for name in function.__code__.co_names}
    return {function}.union(*map(_built_in, called - {function}))


def _compile(calls: list[Call], parent: int) -> None:
    with suppress(ProcessLookupError):
        for kernel, signature in calls:
            os.kill(parent, 0)  # which only asks whether it still runs
            with suppress(BlockingIOError):
                kernel.load(signature)


@contextmanager
def _claim_if_free(path: str) -> Iterator[None]:
    with first_run.lock_file(path) as file:
        if not first_run.try_lock(file):
            raise BlockingIOError
        yield


if __name__ == "__main__":
    put_off_collecting()
    compile_ahead(int(sys.argv[1]), int(sys.argv[2]), sys.argv[3:])
