"""The reference track of `ppprtk report --truth`, and fuzzing of the positions that it is compared with."""

import io
import json

import pytest

from ppprtk.errors import InputError
from ppprtk_adapters.formats.solution.reader import read_positions, read_track
from tests.adapters.formats.damage import damaged
from tests.adapters.pages.test_report import message

TRACK = "gps_week,gps_tow_s,x_m,y_m,z_m\n2287,1.5,6378137.25,0,0\n2287,2.5,6378137.25,1,0\n"


def read(text, reader=read_track):
    return list(reader(io.BytesIO(text.encode()), warn=lambda _: None))


@pytest.mark.parametrize(
    "text",
    [
        TRACK,
        "\ufeffsep=;\r\nSurvey, 9 November\r\n\r\n" + TRACK.replace(",", ";").replace(".", ",") + ";;;;\r\n",
        "# " + TRACK.replace(",", "\t").replace("_", " ").upper(),
    ],
)
def test_a_track_is_read_as_spreadsheets_write_it(text):
    assert read(text) == [(2287, 1.5, 6378137.25, 0, 0), (2287, 2.5, 6378137.25, 1, 0)]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [("y_m", "north", "no column y_m"), ("6378137.25", '"6,378,137.25"', "line 2: x_m is '6,378,137.25'")],
)
def test_a_fault_is_named_by_its_column(old, new, cause):
    with pytest.raises(InputError, match=cause):
        read(TRACK.replace(old, new))


@pytest.mark.parametrize("reader", [read_track, read_positions])
def test_fuzzed_files_give_finite_rows_or_a_refusal(reader):
    clean = TRACK if reader is read_track else "".join(f"{json.dumps(message(second))}\n" for second in range(2))
    survivors = 0
    for variant in damaged(clean, 60):
        try:
            survivors += bool(json.dumps(read(variant, reader), allow_nan=False))
        except InputError:
            continue
    assert 5 < survivors < 60
