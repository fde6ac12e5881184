import os
import subprocess
import sys
from functools import partial

import numba
import numpy as np
import pytest

from ppprtk.estimation.linear import dot
from ppprtk.kernels.compiler import insides

CALLER = """
import sys
from callee import Pair, offset
from ppprtk.compiled import kernel

@kernel
def total(x):
    return Pair(x, offset(x)).second

print(total(1.0), "numba" in sys.modules)
"""
CALLEE = """
from collections import namedtuple
from ppprtk.compiled import kernel

Pair, OFFSET = namedtuple("Pair", "{}"), {}

@kernel
def offset(x):
    return x + OFFSET
"""


def test_a_kernel_is_loaded_without_the_compiler_until_what_it_takes_from_another_file_changes(tmp_path):
    def run(*callee):
        (tmp_path / "callee.py").write_text(CALLEE.format(*callee))
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path), "PYTHONDONTWRITEBYTECODE": "1"}
        return subprocess.check_output([sys.executable, tmp_path / "caller.py"], env=environment, text=True).strip()

    (tmp_path / "caller.py").write_text(CALLER)
    assert run("first second", 2.0) == "3.0 True"
    assert run("first second", 2.0) == "3.0 False"
    assert run("first second", 5.0) == "6.0 True"
    assert run("second first", 5.0) == "1.0 True"


def test_an_entry_for_other_types_is_not_taken(tmp_path):
    (tmp_path / "callee.py").write_text(CALLEE.format("a b", 2))
    command = [sys.executable, "-c", "from callee import offset; print(offset(1), offset(1.5))"]
    run = partial(subprocess.check_output, command, cwd=tmp_path, env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)})
    run()
    whole, real = sorted(tmp_path.glob("*/*.kernel"))
    real.write_bytes(whole.read_bytes())
    assert run().split() == [b"3", b"3.5"]


@pytest.mark.parametrize("spoil", [lambda data: data[:-9], lambda data: data[:999] + bytes(99) + data[1098:]])
def test_a_damaged_file_is_compiled_again(tmp_path, spoil):
    (tmp_path / "callee.py").write_text(CALLEE.format("a b", 2))
    command = [sys.executable, "-c", "import sys; from callee import offset; print(offset(1), 'numba' in sys.modules)"]
    run = partial(subprocess.check_output, command, cwd=tmp_path, env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)})
    run()
    (file,) = tmp_path.glob("*/*.kernel")
    file.write_bytes(spoil(file.read_bytes()))
    assert [run().split() for _ in range(2)] == [[b"3", b"True"], [b"3", b"False"]]


OTHER_NUMBAS = {
    "a later version": "numba.version_info = numba.version_info._replace(short=(0, 999))",
    "a class has gone": "del numba.core.codegen.JITCodeLibrary",
    "a method has gone": "del numba.core.codegen.JITCPUCodegen._library_class",
}
WITH_ANOTHER_NUMBA = """
import numba
from numba.core.registry import cpu_target
library = cpu_target.target_context.codegen()._library_class
cpu_target.target_context.codegen()._library_class = library  # so that numba itself still works
{}
from mine.caller import total
print(total(1.0), type(total.ordinary._cache).__module__, total.__qualname__, total.ordinary.stats.cache_hits.total())
"""


@pytest.mark.parametrize("change", OTHER_NUMBAS)
def test_a_numba_that_is_not_as_expected_uses_its_own_cache_and_never_a_stale_kernel(tmp_path, change):
    def run():
        command = [sys.executable, "-B", "-c", WITH_ANOTHER_NUMBA.format(OTHER_NUMBAS[change])]
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True).strip()

    (package := tmp_path / "mine").mkdir()
    (package / "caller.py").write_text(CALLER.replace("from callee", "from mine.callee").partition("print")[0])
    (package / "callee.py").write_text(CALLEE.format("first second", 2.0))
    assert run() == "3.0 numba.core.caching total 0"
    assert (len([*tmp_path.rglob("*.nbc")]), [*tmp_path.rglob("*.kernel")]) == (2, [])
    if change == "a later version":  # the rest does not depend on the cause
        assert run() == "3.0 numba.core.caching total 1"
        (package / "callee.py").write_text(CALLEE.format("first second", 5.0))
        assert run() == "6.0 numba.core.caching total 0"


def test_the_numba_of_the_tests_is_a_known_one():
    assert insides() is not None, "try numba_insides.py with this numba, and add it to the known versions"


def test_a_user_s_own_compiled_function_may_call_a_kernel():
    assert numba.njit(lambda x: dot(x, x) + np.zeros(2).sum())(np.arange(4.0)) == 14.0
