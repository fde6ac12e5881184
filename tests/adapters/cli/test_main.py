import json
import os
import shutil
import subprocess
import sys

import pytest

from ppprtk_adapters import kernel_cache
from ppprtk_adapters.cli.main import COMMANDS, main
from ppprtk_adapters.config.reference import update_page
from tests.support import ROOT


def python(code, **options):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True, **options)


@pytest.mark.parametrize("words", [["--help"], ["solve", "--help"], ["run", "--help"]])
def test_help_loads_no_numerics(words):
    done = python(f"import sys; from ppprtk_adapters.cli.main import main; main({words}); print(*sys.modules)")
    assert done.stdout.startswith("Usage: ppprtk")
    assert not {"numpy", "numba", "pydantic"} & set(done.stdout.splitlines()[-1].split())


@pytest.mark.parametrize("name", COMMANDS)
def test_each_command_has_help(name, capsys):
    assert main([name, "-h"]) == 0
    assert capsys.readouterr().out.startswith(f"Usage: ppprtk {name}")


def test_wrong_usage_is_one_line(capsys):
    assert [main(["slove"]), main(["run"]), main(["solve", "--rover", "a.obs", "b.obs"])] == [2, 2, 2]
    mistyped, incomplete, unquoted = capsys.readouterr().err.splitlines()
    assert "did you mean 'solve'" in mistyped
    assert "CONFIG.toml" in incomplete
    assert "in quotes" in unquoted


@pytest.mark.parametrize(
    ("line", "hint"),
    [
        ("solve rover.obs base.obs day.nav", "name each input by its option"),
        ("solve -o a.pos rover.obs", "for -o, write --out"),
        ("solve -ts 2023/11/09 08:00:00", "for -ts, write --start"),
        ("solve --rover a --elevation-mask=15", "write --set filter.elevation_mask_deg"),
        ("solve --rover a --base-position 4201694.1 177888.8 4779371.7", "with commas"),
        ("report a.jsonl --truth 48 11 550 -x", "see ppprtk report -h"),
        ("solve --rover a --start 2023-11-09 08:00:00", "with a T"),
        ("run a.toml b.toml", "see ppprtk run -h"),
        ("solve --rover a ntrip://me:hush@caster.example/A", "me:***@"),
        ("ntrip://me:hush@caster.example/A", "me:***@"),
        ("inspect me:hush@caster.example/A", "me:***@caster.example/A: a source is"),
        ("inspect --base me:hush@caster.example/A", "me:***@caster.example/A: a source is"),
    ],
)
def test_a_habit_from_elsewhere_is_told_what_to_write(line, hint, capsys):
    assert main(line.split()) == 2
    assert hint in capsys.readouterr().err


@pytest.mark.parametrize(("line", "begins"), [("help solve", "Usage: ppprtk solve"), ("version", "ppprtk 0.")])
def test_help_and_version_are_commands_too(line, begins, capsys):
    assert main(line.split()) == 0
    assert capsys.readouterr().out.startswith(begins)


def test_a_run_that_loaded_georinex_exits_in_silence():
    code = "import sys, georinex.sp3; from ppprtk_adapters.cli.main import main; sys.argv[1:] = ['help']; main()"
    assert python(code).stderr == ""


def test_compiling_is_announced_until_the_kernel_is_cached(tmp_path):
    code = (
        "from ppprtk_adapters.kernel_cache import announce_compiling; announce_compiling();"
        "from ppprtk.gnss.frames import enu_axes; enu_axes(0.0, 0.0)"
    )
    first, second = (python(code, env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}).stderr for _ in range(2))
    assert (first.count("compiling"), second) == (1, "")


@pytest.mark.parametrize("has_home", [True, False])
def test_a_read_only_installation_gets_a_cache_of_the_user(tmp_path, monkeypatch, has_home):
    access = os.access  # root can write anywhere, so modes would not do
    monkeypatch.setattr(os, "access", lambda path, mode: str(tmp_path) in str(path) and access(path, mode))
    monkeypatch.setattr(os, "environ", {"HOME": str(tmp_path) if has_home else os.devnull})
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    kernel_cache.choose_folder()
    expected = ".cache/ppprtk" if has_home else f"ppprtk-kernels-{os.getuid()}"
    assert os.environ["NUMBA_CACHE_DIR"] == str(tmp_path / expected)


def test_a_read_only_cache_is_copied(tmp_path, monkeypatch):
    (tmp_path / "image/orbits").mkdir(parents=True)
    (tmp_path / "image/orbits/a.nbi").write_text("kernel")
    monkeypatch.setattr(os, "access", lambda path, _: path != tmp_path / "image")
    monkeypatch.setattr(os, "environ", {"HOME": str(tmp_path), "NUMBA_CACHE_DIR": str(tmp_path / "image")})
    kernel_cache.choose_folder()
    assert os.environ["NUMBA_CACHE_DIR"] == str(tmp_path / ".cache/ppprtk")
    assert (tmp_path / ".cache/ppprtk/orbits/a.nbi").read_text() == "kernel"


def test_the_reference_of_settings_is_current(tmp_path):
    page = shutil.copy(ROOT / "docs/configuration.md", tmp_path / "page.md")
    update_page(page)
    hint = "run: ppprtk schema settings --update docs/configuration.md"
    assert page.read_text() == (ROOT / "docs/configuration.md").read_text(), hint
    assert "| None |" not in page.read_text(), "each setting needs a description"


def test_the_docs_name_every_key_of_the_position_and_every_metric(capsys):
    from ppprtk_adapters.service.web import METRICS

    assert main(["schema"]) == 0
    keys = json.loads(capsys.readouterr().out)["properties"]
    assert not [key for key in keys if f"`{key}`" not in (ROOT / "docs/messages.md").read_text()]
    assert not [name for name in METRICS if f"`{name}`" not in (ROOT / "docs/operation.md").read_text()]
