import gzip
import io
import re
from collections import Counter
from dataclasses import astuple

import numpy as np
import pytest

from ppprtk.errors import InputError
from ppprtk.gnss.leap_seconds import LeapSeconds
from ppprtk.gnss.time import GpsTime
from ppprtk.models.ionosphere import Klobuchar
from ppprtk.orbits.ephemeris import KeplerEphemeris
from ppprtk_adapters.formats.rinex import navigation
from ppprtk_adapters.formats.rinex.navigation import read_navigation
from ppprtk_adapters.formats.rinex.navigation_writer import write_navigation
from tests.adapters.formats.damage import damaged
from tests.engine.orbits.samples import START, glonass, kepler, store
from tests.support import shared

ITEMS = [
    Klobuchar((1e-8, 2e-8, -6e-8, -1e-7), (9e4, 1e5, -6e4, -5e5)),
    LeapSeconds(18),
    kepler(5, iodc=300),
    kepler(111, iode=700),
    kepler(111, fnav=True, health=48),
    kepler(203, hours=120 + 14 / 3600),
    kepler(302, hours=120, clock_time=START + (120 * 3600 - 16)),  # t_oe in the week after t_oc
    glonass(),
]
FILES = {
    "paris/ignf240z.23n.gz",
    "paris/ignf313z.23n.gz",
    "igs-2020-001/brdc0010.20n.gz",
    "wettzell/ESBC00DNK_R_20201770000_01D_MN.rnx.gz",
    "biscay/BRDC00WRD_R_20261200800_06H_MN.rnx.gz",
    "netherlands/CBW100NLD_R_20210010000_01D_MN.rnx.gz",
    "fujisawa/SEPT2650.21P.gz",
    "aira-ssr/igsrts_brdc.nav.gz",
    "geonet-2026/BRDC00IGS_2026021_GE.rnx.gz",
    "rinex4/KMS300DNK_R_20221591000_01H_MN.rnx.gz",
    "rinex4/BRD400DLR_S_20230710000_01D_MN.rnx.gz",
}


@pytest.fixture
def text(tmp_path):
    write_navigation(tmp_path / "nav", ITEMS)
    return (tmp_path / "nav").read_text()


def read(text, warn=pytest.fail, **options):
    return list(read_navigation(io.BytesIO(text.encode()), warn=warn, **options))


def flat(value):
    return [part for each in value for part in flat(each)] if isinstance(value, tuple) else [value or 0]


def as_version_4(text):
    head, *records = re.split(r"(?m)^(?=[GECJR]\d\d )", text.replace("3.04", "4.00"))
    kinds = ("LNAV", "INAV", "FNAV", "D2", "LNAV", "FDMA")
    return head + "".join(f"> EPH {record[:3]} {kind}\n{record}" for kind, record in zip(kinds, records, strict=True))


def test_what_is_written_is_read(text):
    for ours, written in zip(read(text), ITEMS, strict=True):
        assert flat(astuple(ours)) == pytest.approx(flat(astuple(written)), rel=1e-12, abs=0)
        assert getattr(ours, "orbit_time", None) == getattr(written, "orbit_time", None)


@pytest.mark.parametrize("name", sorted(FILES))
def test_every_record_of_a_real_file_is_read_or_counted(name):
    path, skipped = shared(f"data/{name}"), Counter()
    items = list(read_navigation(path, warn=pytest.fail, skipped=skipped))
    body = gzip.decompress(path.read_bytes()).partition(b"END OF HEADER")[2]
    records = len(re.findall(rb"(?m)^>" if "rinex4" in name else rb"(?m)^ ?\S", body.partition(b"\n")[2]))
    in_header = sum(isinstance(item, LeapSeconds if "rinex4" in name else LeapSeconds | Klobuchar) for item in items)
    assert len(items) - in_header + skipped.total() == records
    assert (store(items).klobuchar is None) == name.startswith("aira")


@pytest.mark.filterwarnings("ignore")
def test_values_agree_with_georinex():
    import georinex

    path = shared("data/igs-2020-001/brdc0010.20n.gz")
    theirs = georinex.load(path).sel(sv="G07").dropna("time", how="all")
    ours = [item for item in read_navigation(path) if isinstance(item, KeplerEphemeris) and item.satellite == 7]
    assert [e.orbit_time.tow_s for e in ours] == theirs.Toe.values.tolist()
    assert [e.group_delays_s[0] for e in ours] == theirs.TGD.values.tolist()
    assert [e.iodc for e in ours] == theirs.IODC.values.tolist()
    assert [e.inclination_rate_rad_s for e in ours] == theirs.IDOT.values.tolist()


@pytest.mark.parametrize(
    "change",
    [
        as_version_4,
        lambda text: re.sub(r"E(?=[-+])", "D", text),
        lambda text: re.sub(r"E(?=[-+])", "d", text),
        lambda text: "\ufeff" + text.replace("\n", "  \r\n") + "\r\n\r\n",
        lambda text: text.replace("\nE11", "\n\nE11").replace("G05", "G 5").rstrip(),
    ],
)
def test_other_spellings_give_the_same(text, change):
    assert read(change(text)) == read(text)


def test_joined_files_of_different_versions(text):
    assert read(text + as_version_4(text) + text) == 3 * read(text)


def test_version_2_glonass(text):
    record = text[text.index("R03") :].replace("R03 2024 03 05 00 15 00", " 3 24  3  5  0 15  0.0").replace("\n ", "\n")
    head = f"{'2.11':>9}{'':11}{'G: GLONASS NAV DATA':40}RINEX VERSION / TYPE\n{'':60}END OF HEADER\n"
    assert read(head + record) == read(text)[-1:]


def test_unused_records_are_counted(text):
    skipped = Counter()
    extra = "> STO G01 LNAV\n    2024 03 05 00 00 00 GPUT\n     1.0E+00\n> EPH G01 CNAV\nG01 2024\n     1.0\n"
    assert read(as_version_4(text) + extra, skipped=skipped) == read(text)
    assert len(read(text.replace("J02", "I02"), skipped=skipped)) == len(ITEMS) - 1
    assert skipped == {"STO G": 1, "EPH G": 1, "EPH I": 1}


@pytest.mark.parametrize(
    ("fields", "expected"),
    [
        ("     4                  BDS", LeapSeconds(18)),
        ("    18    19  2816     7", LeapSeconds(18, 19, GpsTime.from_calendar(2034, 1, 1, 0, 0, 19))),
        ("    18    19   137     7", LeapSeconds(18)),
    ],
)
def test_leap_seconds(text, fields, expected):
    assert read(text.replace(f"{18:6}{'':54}", f"{fields:60}"))[1] == expected


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda text: text.replace("5.153600000000E+03", "5.15x600000000E+03", 1), "line 7: .*is not a number"),
        (lambda text: text.replace("5.153600000000E+03", "0.000000000000E+00", 1), "line 7: .*impossible"),
        (lambda text: text.replace("G05 2024 03", "G05 2024 13"), "line 7: .*not a date"),
        (lambda text: text[:-100], "line 47: .*3 lines, not 4"),
        (lambda text: text[:-30], "line 47: .*cut short"),
    ],
)
def test_a_damaged_record_costs_only_itself(text, change, cause):
    warnings = []
    assert len(read(change(text), warnings.append)) == len(ITEMS) - 1
    assert len(warnings) == 1
    assert re.search(cause, warnings[0])


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda text: text.replace("N: GNSS NAV DATA", "OBSERVATION DATA"), "holds RINEX observations"),
        (lambda text: text.replace("3.04", "5.00"), "RINEX 5.00 is not supported"),
        (lambda text: text.replace("END OF HEADER", ""), "no END OF HEADER"),
        (lambda text: text[81:], "not a RINEX navigation file"),
        (lambda text: text + "junk\n" * 1100, "1000 records in a row"),
        (lambda text: text + "\n" * 3000, "at most 2,000 lines"),
    ],
)
def test_refusals(text, change, cause, monkeypatch):
    monkeypatch.setattr(navigation, "MAX_LINES", 2000)
    with pytest.raises(InputError, match=cause):
        read(change(text), lambda _: None)


def test_fuzzed_files_give_finite_states_or_a_refusal(text):
    survivors = 0
    for variant in (*damaged(text, 400), *damaged(as_version_4(text), 400)):
        try:
            ephemerides = store(read(variant, lambda _: None))
        except InputError:
            continue
        states = ephemerides.states(ephemerides.satellites(), START + 900)
        assert np.isfinite(np.c_[states.position_m, states.clock_m, states.variance_m2]).all()
        survivors += len(states.satellite) > 0
    assert survivors > 600
