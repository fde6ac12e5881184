import csv
import json
import math
import re
import subprocess
from dataclasses import replace

import jsonschema
import numpy as np
import pytest
from pynmeagps import NMEAReader

from ppprtk.errors import InputError
from ppprtk.gnss.frames import to_ecef_m
from ppprtk.gnss.time import GpsTime
from ppprtk.solution import AmbiguityReport, BoundsReport, Mode, Reason, Sky, Solution, Status
from ppprtk_adapters.formats.solution.files import LAYOUTS, SolutionFile
from ppprtk_adapters.formats.solution.message import Report, as_json, position_message, position_schema
from ppprtk_adapters.formats.solution.nmea import nmea_angle, nmea_sentences
from tests.support import program

TIME = GpsTime.from_week(2287, 376200.0)
UNSOLVED = Solution(TIME + 1, Mode.RTK, Status.NONE, Reason.TOO_FEW_SATELLITES)
FIXED = Solution(
    TIME,
    Mode.RTK,
    Status.FIXED,
    position_m=to_ecef_m(math.radians(-33.5), math.radians(-70.25), 512.3456),
    covariance_enu_m2=np.array([[5e-4, 4e-4, 0], [4e-4, 5e-4, 0], [0, 0, 16e-4]]),
    velocity_enu_m_s=np.array([-3.0, 0.0, 1.0]),
    hpl_m=np.float64(0.06),
    vpl_m=math.inf,
    sky=Sky(*[np.arange(9)] * 4),
    pdop=math.nan,
    hdop=0.9,
    correction_age_s=1.0,
    ambiguities=AmbiguityReport(np.int64(14), 16, 7.2, 0.9999),
    bounds=BoundsReport(("iono:G12",), (), np.False_),
)


def report(solution):
    return Report(position_message("tractor", solution), solution)


def written(path, *solutions, append=False):
    file = SolutionFile(str(path), append=append)
    for solution in solutions:
        file.write(report(solution))
    file.close()
    return path.read_text()


def test_the_message_follows_its_schema_and_holds_no_nan():
    schema = position_schema()
    jsonschema.Draft202012Validator.check_schema(schema)
    fixed, unsolved = (
        json.loads(as_json(report(each).message), parse_constant=pytest.fail) for each in (FIXED, UNSOLVED)
    )
    for message in (fixed, unsolved):
        jsonschema.validate(message, schema)
        assert list(message) == schema["required"]
    assert (fixed["time"], fixed["gps_week"], fixed["gps_tow_s"]) == ("2023-11-09T08:29:42.000Z", 2287, 376200.0)
    assert (fixed["lat"], fixed["lon"], fixed["height_m"]) == (-33.5, -70.25, 512.3456)
    assert fixed["sigma_enu_m"] == [0.0224, 0.0224, 0.04]
    assert (fixed["speed_m_s"], fixed["course_deg"], fixed["vpl_m"], fixed["pdop"]) == (3, 270, None, None)
    assert (unsolved["status"], unsolved["reason"], unsolved["ecef_m"]) == ("none", "too_few_satellites", None)
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate(fixed | {"status": "good"}, schema)


def test_another_parser_reads_the_nmea():
    rmc, gga, gst = map(NMEAReader.parse, nmea_sentences(report(FIXED)).splitlines(keepends=True))
    assert (str(rmc.date), str(rmc.time), rmc.status, rmc.posMode) == ("2023-11-09", "08:29:42", "A", "R")
    assert (rmc.spd, rmc.cog) == (5.832, 270)
    assert (gga.lat, gga.lon, gga.alt + gga.sep, gga.quality, gga.numSV) == (-33.5, -70.25, 512.346, 4, 9)
    assert (gst.stdMajor, gst.stdMinor, gst.orient, gst.stdAlt) == (0.03, 0.01, 45, 0.04)
    rmc, gga = map(NMEAReader.parse, nmea_sentences(report(UNSOLVED)).splitlines(keepends=True))
    assert (rmc.status, gga.quality, gga.lat) == ("V", 0, "")
    assert nmea_angle(9.9999999999, 3, "EW") == "01000.0000000,E"


def test_a_leap_second_reads_60():
    leaping = report(replace(FIXED, time=GpsTime.from_calendar(2017, 1, 1, second=17.5)))
    assert leaping.message["time"] == "2016-12-31T23:59:60.500Z"
    assert nmea_sentences(leaping).startswith(b"$GNRMC,235960.50,")


def test_rtklib_reads_the_pos_file(tmp_path):
    text = written(tmp_path / "a.pos", FIXED, UNSOLVED, replace(FIXED, time=TIME + 2, status=Status.FLOAT))
    subprocess.run([program("pos2kml"), "-a", "-tu", tmp_path / "a.pos"], check=True)
    kml = (tmp_path / "a.kml").read_text()
    point, _ = re.findall(r"<Point>.*?<coordinates>(.*?)</coordinates>", kml, re.DOTALL)
    assert [float(value) for value in point.split(",")] == pytest.approx([-70.25, -33.5, 512.346], abs=2e-9)
    assert re.findall("<when>(.*?)</when>", kml) == ["2023-11-09T08:29:42.00Z", "2023-11-09T08:29:44.00Z"]
    assert re.findall("#P(.)", kml) == ["1", "2"]  # fixed, float
    assert sum(float(sigma) ** 2 for sigma in text.splitlines()[-1].split()[7:10]) == pytest.approx(26e-4, rel=0.01)


def test_csv_and_geojson(tmp_path):
    fixed, unsolved = csv.DictReader(written(tmp_path / "a.CSV", FIXED, UNSOLVED).splitlines(), strict=True)
    assert (fixed["lat"], fixed["sigma_up_m"], fixed["ratio"], fixed["zwd_m"]) == ("-33.5", "0.04", "7.2", "")
    assert (unsolved["x_m"], unsolved["reason"], None in unsolved) == ("", "too_few_satellites", False)
    fixed, unsolved = json.loads(written(tmp_path / "a.geojson", FIXED, UNSOLVED))["features"]
    assert (fixed["geometry"]["coordinates"], unsolved["geometry"]) == ([-70.25, -33.5, 512.3456], None)


@pytest.mark.parametrize("suffix", LAYOUTS)
@pytest.mark.parametrize("cut", [0, 12])
def test_appending_gives_what_one_run_gives_and_drops_a_torn_line(tmp_path, suffix, cut):
    path, later = tmp_path / f"a{suffix}", replace(FIXED, time=TIME + 5)
    written(path, FIXED, later)
    whole = path.read_bytes()
    written(path, FIXED)
    path.write_bytes(path.read_bytes().removesuffix(LAYOUTS[suffix].footer if cut else b"") + b',{"half a line'[:cut])
    written(path, later, append=True)
    assert path.read_bytes() == whole


def test_an_output_that_cannot_be_written_is_refused_at_once(tmp_path):
    for name, cause in (("a.txt", "must end in"), ("absent/a.csv", "does not exist")):
        with pytest.raises(InputError, match=cause):
            SolutionFile(str(tmp_path / name))
