import pytest

from ppprtk.errors import InputError
from ppprtk_adapters.formats.rinex.observation_series import read_observation_files
from tests.adapters.formats.rinex.observation_samples import plain_file


def write(path, seconds, marker="SITE"):
    path.write_text(plain_file(3.04, seconds, (marker, "MARKER NAME")))
    return path


def read(*patterns, warn=pytest.fail):
    return [epoch.time.tow_s % 60 for epoch in read_observation_files(patterns, warn=warn)]


def test_files_are_joined_by_time_whatever_their_names_and_overlaps(tmp_path):
    write(tmp_path / "a.obs", [8, 9], "site00XYZ")
    write(tmp_path / "b.obs", [2, 3, 4])
    write(tmp_path / "d.obs", [1])
    first = write(tmp_path / "c[1].obs", [0, 1, 2])
    assert read(tmp_path / "*.obs", first) == [0, 1, 2, 3, 4, 8, 9]


def test_a_failed_download_among_good_files_is_a_warning(tmp_path):
    (tmp_path / "b.obs").write_text("<html>Not found</html>")
    with pytest.raises(InputError, match="web page"):
        read(tmp_path / "*.obs")
    write(tmp_path / "a.obs", [0])
    warnings = []
    assert read(tmp_path / "*.obs", warn=warnings.append) == [0]
    assert "b.obs: is a web page" in warnings[0]


def test_two_stations_in_one_pattern_are_refused(tmp_path):
    write(tmp_path / "a.obs", [0, 1], "BASE")
    write(tmp_path / "b.obs", [0, 1], "ROVER")
    with pytest.raises(InputError, match=r"'ROVER'.*'BASE'.*overlap"):
        read(tmp_path / "*.obs")


def test_missing_files_are_named(tmp_path):
    with pytest.raises(InputError, match="no file matches"):
        read(tmp_path / "*.obs")
    with pytest.raises(InputError, match=r"b\.obs: cannot be read"):
        read(write(tmp_path / "a.obs", [0]), tmp_path / "b.obs")
