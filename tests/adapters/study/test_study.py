"""Each study runs once, quickly. The limits hold what the paper claims, and not the figures that we happen to get."""

import json

import pytest

from ppprtk.gnss.epoch import LOSS_OF_LOCK
from ppprtk.simulation.scenario import Scenario
from ppprtk.simulation.simulation import Simulation
from ppprtk_adapters.cli.main import main
from ppprtk_adapters.simulation.files import write_scenario
from ppprtk_adapters.study import inputs, output
from tests.support import shared


def study(name, folder, *options):
    assert main(["study", name, "--quick", "--out", str(folder), *map(str, options)]) == 0
    rows = json.loads((folder / "results.json").read_text())
    assert all(list(row) == ["quantity", "paper", "ours"] for row in rows)
    ours = {row["quantity"]: row["ours"] for row in rows}
    assert len(ours) == len(rows)
    return ours


def assert_predicted_as_counted(ours, count):
    names = [name for name in ours if ", sampling error" in name]
    assert len(names) == count
    for name in names:
        predicted, counted = (ours[name.replace("sampling error", word)] for word in ("predicted", "counted"))
        assert counted == pytest.approx(predicted, abs=3 * ours[name]), name


@pytest.fixture
def no_plots(monkeypatch):
    monkeypatch.setattr(output, "can_plot", lambda: False)


def test_zwd_bounds(tmp_path, no_plots, capsys):
    ours = study("zwd-bounds", tmp_path)
    assert "no plots are drawn without matplotlib" in capsys.readouterr().err
    assert_predicted_as_counted(ours, 4)
    assert 50 < ours["Fig. 4, GPS 2F: fall of the first epoch's up RMS with ±20 cm (%)"] < 80
    assert ours["Fig. 1, off centre: up bias, predicted (cm)"] == pytest.approx(17.8, rel=0.3)
    fixed, tight, free = (ours[f"Table 2, GPS 3F, {name}: epochs to a fix"] for name in ("fixed", "±2.5 cm", "float"))
    assert fixed < tight < free
    assert sum(name.startswith("Table 2") and name.endswith("fix") for name in ours) == 35
    free_m, bounded_m = (
        ours[f"rover, simulated, {name}: up RMS of the first epoch (m)"] for name in ("float", "bounded")
    )
    assert bounded_m < free_m


def test_ionosphere_bounds_with_wettzell(tmp_path, no_plots):
    folder = shared("data/wettzell")
    files = {key: next(folder.glob(f"{name}*")) for key, name in (("rover", "WTZZ"), ("base", "WTZR"), ("nav", "ESBC"))}
    ours = study("ionosphere-bounds", tmp_path, *(f"--{key}={path}" for key, path in files.items()))
    one = "one epoch, recorded, bound {} (cm), {}: success (%)".format
    assert ours["one epoch, recorded: epochs"] == 120
    assert ours[one(0.5, "QP then LAMBDA")] > 95
    assert ours[one(2, "bounded search")] > 95 > 30 > ours[one(2, "QP then LAMBDA")]
    assert ours[one("none", "bounded search")] < 5
    fixed = "their model, no test, 28 km, {}: correctly fixed epochs (%)".format
    assert ours[fixed("bounded search")] > 90 > ours[fixed("float")]
    assert ours["rover, simulated, 5 km, bounded: correctly fixed epochs (%)"] > 90


def test_nonnegative_zwd(tmp_path):
    ours = study("nonnegative-zwd", tmp_path)
    assert (
        ours["raw barometer: negative ZWDs, ordinary (%)"] > ours["raw barometer: negative ZWDs, constrained (%)"] == 0
    )
    assert ours["true pressure: RMS error of the daily height, ordinary (mm)"] < 6
    shift = "simulated, the driest day, hydrostatic delay +10 mm: shift in height, {} (mm)".format
    assert ours[shift("constrained")] < -10 < -1 < ours[shift("ordinary")]
    assert [path.read_bytes()[:4] for path in tmp_path.glob("*.png")] == [b"\x89PNG"] * 2


def test_asymmetric_troposphere(tmp_path, no_plots):
    ours = study("asymmetric-troposphere", tmp_path)
    assert_predicted_as_counted(ours, 8)
    least = "PPP-RTK kinematic, {}, where the formal rate is 99% or more: least true rate (%)".format
    assert ours[least("storm")] < 1 < 95 < ours[least("calm")]
    assert ours["SPP, calm: 3D biases under 1 cm (%)"] > 95
    assert ours["SPP, storm: 3D biases of 1 to 10 cm (%)"] > 85
    error = "rover, simulated, RTK static, {}: median 3D error (cm)".format
    assert ours[error("storm")] > 2 * ours[error("calm")]


def test_gfs_network(tmp_path):
    ours = study("gfs-network", tmp_path)
    assert ours["their model: the forecast's cut in the time to a fix (%)"] > 10
    assert ours["network and rover, simulated, forecast: starts with no fix (%)"] < 50
    assert (tmp_path / "convergence.png").exists()


def recording(folder, **keys):
    files = write_scenario(Scenario(**{"duration_s": 600, "interval_s": 10, "speed_m_s": 0} | keys), folder)
    return {"rover": [str(files.rover)], "base": [str(files.bases[0])], "nav": [str(files.navigation)]}


def test_a_recording_is_thinned_and_surveyed(tmp_path):
    session = inputs.load_inputs(recording(tmp_path), quick=True, seed=0, precise=False, warn=pytest.fail).recording
    assert len(session.steps) == 20
    assert session.truth_m == pytest.approx(Scenario().centre()[0], abs=0.03)
    assert session.baseline_km == pytest.approx(10, abs=0.01)


def test_thinning_keeps_the_slips_that_were_flagged_between_half_minutes(tmp_path):
    keys = {"duration_s": 600, "interval_s": 10, "speed_m_s": 0, "slips_per_hour": 120}
    given = recording(tmp_path, **keys)
    session = inputs.load_inputs(given, quick=True, seed=0, precise=False, warn=pytest.fail).recording
    flagged = [int((rover.epoch.flags & LOSS_OF_LOCK).sum()) for rover, _ in Simulation(Scenario(**keys))]
    assert sum(flagged[1:58]) > sum(flagged[3:58:3])
    assert sum((step.rover.flags & LOSS_OF_LOCK).sum() for step in session.steps[1:]) == sum(flagged[1:58])


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"speed_m_s": 2}, "the rover moves"),
        ({"interval_s": 60}, "an epoch every 30 s"),
        ({"duration_s": 990}, "30 of its epochs"),
    ],
)
def test_an_unfit_recording_is_refused(tmp_path, capsys, monkeypatch, keys, cause):
    monkeypatch.setattr(inputs, "MAX_EPOCHS", 60)
    options = [f"--{key}={path}" for key, (path,) in recording(tmp_path, **keys).items()]
    assert main(["study", "zwd-bounds", "--out", str(tmp_path), *options]) == 2
    assert cause in capsys.readouterr().err


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("zwd --out d", "the studies are zwd-bounds"),
        ("zwd-bounds", "--out"),
        ("zwd-bounds --out d --gfs f", "does not use --gfs"),
        ("zwd-bounds --out d --rover f", "--base"),
        ("zwd-bounds --out d --nav f", "--rover"),
        ("zwd-bounds --out d --rover f --base g --truth 1,2", "--truth '1,2' is not"),
        ("nonnegative-zwd --out d --rover f", "precise orbits"),
        ("asymmetric-troposphere --out d --slant-errors f", "needs the columns"),
        ("gfs-network --out f", "cannot be made"),
    ],
)
def test_wrong_usage_is_refused_before_any_work(tmp_path, monkeypatch, capsys, words, cause):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "f").write_text("text\n")
    assert main(["study", *words.split()]) == 2
    assert cause in capsys.readouterr().err
    assert not (tmp_path / "d").exists()
