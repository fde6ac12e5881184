"""A first run compiles on all cores, each kernel once, and only what its mode needs."""

import os
import subprocess
import sys

import pytest

from ppprtk_adapters import first_run, machine
from tests.adapters.service.rig import TIMEOUT_S, until

TOY = """
import sys
from ppprtk.compiled import kernel
from ppprtk_adapters import first_run, kernel_cache

@kernel
def double(x):
    return 2 * x

first_run.expect()
if sys.argv[1:]:
    kernel_cache.on_compiling(lambda: print("compiling", flush=True))
print(double(21), int("numba.np.arraymath" not in sys.modules))  # 1 if nothing was compiled
"""
# What a rehearsal calls as plain Python, less what it calls when it is compiled, and the reverse.
COMPARE = """
from ppprtk.kernels.kernel import Kernel
from ppprtk_adapters import rehearsal
name = {!r}
foreseen, called, usual = set(rehearsal.foreseen_calls(name)), set(), Kernel.load
with rehearsal.simulated(rehearsal.REHEARSALS[name] | dict(seed=1)) as files:
    before = {{call for call in foreseen if call[1] in call[0].loaded}}
    Kernel.load = lambda *call: called.add(call) or usual(*call)
    rehearsal.solve_files(files, mode=name)
print(len(called), len(called - foreseen), len(foreseen - called - before))
"""
LATER = """
import sys
from ppprtk_adapters import rehearsal
name = {!r}
with rehearsal.simulated(rehearsal.REHEARSALS[name] | dict(duration_s=30, slips_per_hour=3000)) as files:
    rehearsal.solve_files(files, mode=name)
print("numba" in sys.modules)
"""


def python(*words, cache=None, **options):
    environment = os.environ | ({"NUMBA_CACHE_DIR": str(cache)} if cache else {})
    return subprocess.Popen([sys.executable, *words], env=environment, stdout=subprocess.PIPE, text=True, **options)


def output(process):
    return process.communicate(timeout=TIMEOUT_S)[0].split()


@pytest.mark.parametrize(("mode", "least"), [("spp", 8), ("rtk", 40), ("ppp", 40)])
def test_a_rehearsal_foresees_the_kernels_of_its_mode_with_their_types(mode, least):
    called, unforeseen, needless = map(int, output(python("-c", COMPARE.format(mode))))
    assert called >= least
    assert max(unforeseen, needless) <= called / 10


def test_a_process_waits_for_a_kernel_that_another_compiles_and_says_so(tmp_path):
    (tmp_path / "toy.py").write_text(TOY)
    assert output(python(tmp_path / "toy.py", cache=tmp_path)) == ["42", "0"]
    (lock,), (index,) = tmp_path.glob("*/*.lock"), tmp_path.glob("*/*.kernel")
    with lock.open("ab") as file:
        assert first_run.try_lock(file)
        assert output(python(tmp_path / "toy.py", cache=tmp_path)) == ["42", "1"]  # loading takes no lock
        index.rename(tmp_path / "aside")
        waiting = python(tmp_path / "toy.py", "watch", cache=tmp_path)
        assert waiting.stdout.readline() == "compiling\n"
        (tmp_path / "aside").rename(index)
    assert output(waiting) == ["42", "1"]


@pytest.mark.parametrize(
    ("cores", "memory_mb", "helpers"), [(1, 8000, None), (2, 8000, 1), (4, 900, 1), (4, 500, None), (64, 64_000, 7)]
)
def test_helpers_start_once_and_as_cores_and_memory_allow(tmp_path, monkeypatch, cores, memory_mb, helpers):
    started = []

    class Process:
        def __init__(self, command, **_):
            started.append(command[-2:])

        def wait(self):
            pass

    monkeypatch.setattr(subprocess, "Popen", Process)
    monkeypatch.setattr(machine, "usable_cores", lambda: cores)
    monkeypatch.setattr(machine, "usable_memory_bytes", lambda: memory_mb * 2**20)
    for name in ("_expected", "_rehearsed"):
        monkeypatch.setattr(first_run, name, set())
    first_run.expect("ppp-rtk", "rtk")
    assert not started
    for name in ("one", "two"):
        with first_run._claim(str(tmp_path / name)):
            pass
    assert started == ([[str(helpers), "rtk"]] if helpers else [])


def test_helpers_compile_only_their_mode_s_kernels_and_end_with_their_parent(tmp_path):
    parent = python("-c", "input()", stdin=subprocess.PIPE)
    helper = python("-m", "ppprtk_adapters.rehearsal", str(parent.pid), "2", "spp", cache=tmp_path)
    until(lambda: len([*tmp_path.glob("*/*.lock")]) == 2 or helper.poll() is not None)
    parent.communicate("\n")
    assert (output(helper), helper.returncode) == ([], 0)
    names = [path.name for path in tmp_path.glob("*/*.kernel")]
    assert 2 <= len(names) <= 5
    assert not any(part in name for name in names for part in (".filter.", ".ambiguity.", ".rinex."))


@pytest.mark.parametrize("mode", ["spp", "rtk", "ppp"])
def test_a_later_run_needs_no_compiler(mode):
    """Each kernel that had to be left to numba's own calls would import it, and be far slower to call."""
    runs = [output(python("-c", LATER.format(mode))) for _ in range(2)]
    assert runs[1] == ["False"]
