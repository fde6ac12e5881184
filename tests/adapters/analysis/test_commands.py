import csv
import tomllib

import numpy as np
import pytest

from benchmarks.recordings import load_cases, solutions
from ppprtk_adapters.cli.main import main
from ppprtk_adapters.config.load import load_rover
from ppprtk_adapters.formats.sinex_tro.reader import read_sinex_tro
from tests.support import shared

HISTORY = "models/met/cod0epnfin_2024014_tro_slice.tro"


def case_of(name):
    return load_cases(shared("data/cases.json"), name)[0]


@pytest.mark.parametrize(
    ("name", "end", "rms_mm_per_km"),
    [("paris-meln-ignf", "2023-11-09T19:00:00", 1.7), ("netherlands-zegv-delf", "2021-01-02T00:00:00", 0.6)],
)
def test_calibrate_measures_real_baselines_and_writes_settings(tmp_path, name, end, rms_mm_per_km):
    case, out = case_of(name), tmp_path / "sky.toml"
    words = [
        f"--base={case['base'][0]}",
        f"--base={case['rover']}",
        f"--nav={case['nav'][0]}",
        f"--antex={case['antex'][0]}",
    ]
    assert (
        main(
            ["calibrate", *words, f"--start={case['start']}", f"--end={end}", "--set=filter.systems=G", f"--out={out}"]
        )
        == 0
    )
    written = tomllib.loads(out.read_text())
    assert written["calibration"]["format"] == 1
    assert written["calibration"]["rms_mm_per_km"] == pytest.approx(rms_mm_per_km, rel=0.2)
    ionosphere = load_rover({"rover": "-"}, str(out), ()).rovers[0].settings.ionosphere
    assert ionosphere.bound_mm_per_km == written["ionosphere"]["bound_mm_per_km"] > 3 * rms_mm_per_km
    assert (tmp_path / "sky.png").read_bytes().startswith(b"\x89PNG")


def test_calibrate_bounds_the_zwd_from_a_real_history(capsys):
    series = read_sinex_tro(shared(HISTORY))
    assert [len(each.time_s) for each in series] == [24, 24, 24]
    assert main(["calibrate", "--tro", str(shared(HISTORY))]) == 0
    written = tomllib.loads(capsys.readouterr().out)
    (least_m, greatest_m), seen = written["troposphere"]["zwd_bounds_m"], written["calibration"]
    assert 0 <= least_m <= seen["zwd_least_m"] < seen["zwd_greatest_m"] < greatest_m < 0.4


def test_a_calibration_of_a_later_format_is_refused(tmp_path, capsys):
    (tmp_path / "a.toml").write_text("[calibration]\nformat = 2\n")
    assert main(["solve", "--rover", "-", "--config", str(tmp_path / "a.toml")]) == 2
    assert "format" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("calibrate", "two or more stations"),
        ("calibrate --tro absent.tro", "absent.tro"),
        ("adjust --agency X", "three letters"),
    ],
)
def test_wrong_input_is_named(words, cause, capsys):
    assert main(words.split()) == 2
    assert cause in capsys.readouterr().err


def test_adjust_agrees_with_the_filter_on_a_real_station_and_reads_back(tmp_path):
    case, end = case_of("ppp-brst"), "2020-01-01T06:00:00"
    words = [f"--rover={case['rover']}", *(f"--{key}={case[key][0]}" for key in ("nav", "sp3", "clk", "bias", "antex"))]
    assert (
        main(["adjust", *words, f"--end={end}", *(f"--out={tmp_path}/a.{suffix}" for suffix in ("tro", "csv", "png"))])
        == 0
    )
    (series,) = read_sinex_tro(tmp_path / "a.tro")
    assert len(list(csv.DictReader((tmp_path / "a.csv").read_text().splitlines()))) == len(series.time_s) == 7

    filtered = solutions(case, end=end, reset_every=None, filter={"motion": "static", "systems": "GE"})
    total_m = {each.time.ns / 1e9: each.atmosphere.zhd_m + each.atmosphere.zwd_m for each in filtered}
    apart_m = series.total_m[1:-1] - [total_m[time_s] for time_s in series.time_s[1:-1]]
    assert np.abs(apart_m).max() < 0.012
