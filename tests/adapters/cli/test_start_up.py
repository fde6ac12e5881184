import sys

import pytest

from ppprtk_adapters.cli.start_up import defer_package


def test_a_deferred_package_gives_its_modules_alone_and_the_rest_when_asked(tmp_path, monkeypatch):
    (tmp_path / "heavy").mkdir()
    (tmp_path / "heavy/__init__.py").write_text("from heavy.slow import WEIGHT")
    (tmp_path / "heavy/slow.py").write_text("WEIGHT = 9")
    (tmp_path / "heavy/quick.py").write_text("WEIGHT = 1")
    monkeypatch.syspath_prepend(tmp_path)
    defer_package("heavy")
    from heavy import quick

    assert (quick.WEIGHT, "heavy.slow" in sys.modules) == (1, False)
    from heavy import WEIGHT

    assert WEIGHT == 9
    with pytest.raises(ImportError):
        from heavy import nothing  # noqa: F401
