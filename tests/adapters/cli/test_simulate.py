import pytest

from ppprtk_adapters.cli.main import main
from tests.support import shared


def test_the_seed_decides_the_files_and_they_are_not_replaced_unasked(tmp_path, capsys):
    def rover(*options):
        assert main(["simulate", str(tmp_path), "--duration-s", "3", "--force", *options]) == 0
        return (tmp_path / "rover.obs").read_bytes()

    assert rover() == rover("--stations", "3") != rover("--seed", "1")
    assert main(["simulate", str(tmp_path)]) == 2
    assert "rover.obs exists" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("", "either a folder"),
        ("OUT --listen 0", "either a folder"),
        ("OUT --bands 4", "--bands: "),
        ("OUT --noise nan", "--noise: "),
        ("OUT --start noon", "--start: 'noon' is not"),
        ("OUT --speed 2", "--speed is for --listen only"),
        ("OUT --products --duration-s 999999 --interval-s 3600", "at most 48 hours"),
        ("OUT --duration-s 2600000 --interval-s 0.01 --stations 200", "would take about"),
        ("OUT --nav NAV --start 2020-01-01", "ephemerides run from 2023-11"),
        ("--listen here", "not PORT or HOST:PORT"),
        ("--listen 99999", "cannot listen"),
    ],
)
def test_wrong_options_are_named_and_nothing_is_written(tmp_path, capsys, options, cause):
    names = {"OUT": tmp_path, "NAV": shared("data/paris/ignf313z.23n.gz")}
    assert main(["simulate", *(str(names.get(word, word)) for word in options.split())]) == 2
    assert cause in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
