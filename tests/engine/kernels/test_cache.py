import os
import subprocess
import sys
from functools import partial

CALLER = """
import sys
from callee import Pair, offset
from ppprtk.compiled import kernel

@kernel
def total(x):
    return Pair(x, offset(x)).second

print(total(1.0), "numba.np.arraymath" in sys.modules)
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
    whole, real = sorted(tmp_path.glob("*/*.nbc"))
    real.write_bytes(whole.read_bytes())
    assert run().split() == [b"3", b"3.5"]
