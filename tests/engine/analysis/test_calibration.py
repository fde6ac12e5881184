import numpy as np
import pytest

from ppprtk.analysis.calibration import Calibrator, fit_line
from ppprtk.models.antenna import AntennaCatalog
from ppprtk.settings import Settings
from ppprtk.simulation.scenario import Scenario
from ppprtk.simulation.simulation import Simulation


def true_differences_m(one, other):
    """Each GPS satellite's delay between two stations, less that of the highest."""
    at_one, at_other = (
        {
            s: (delay, up)
            for s, delay, up in zip(
                each.epoch.satellite, each.truth.ionosphere_m, each.truth.elevation_rad, strict=True
            )
        }
        for each in (one, other)
    )
    common = sorted(
        (s for s in at_one.keys() & at_other.keys() if at_other[s][1] > np.radians(10)), key=lambda s: -at_other[s][1]
    )
    single_m = np.array([at_other[s][0] - at_one[s][0] for s in common])
    return single_m[1:] - single_m[0]


@pytest.mark.parametrize("strength", [0.3, 1.2])
def test_it_recovers_the_ionosphere_that_was_simulated(strength):
    scenario = Scenario(
        stations=3, spacing_km=20, systems="G", interval_s=30, duration_s=5400, ionosphere_mm_per_km=strength
    )
    simulation = Simulation(scenario)
    observed = [bases for _, *bases in simulation]
    calibrator = Calibrator(Settings(), simulation.broadcast(), AntennaCatalog())
    positions_m = {number: station.position_m for number, station in enumerate(simulation.stations[1:])}
    calibrator.add({number: [each[number].epoch for each in observed] for number in range(3)}, positions_m)

    result = calibrator.result()

    assert len(result.baselines) == 3
    assert result.fixed > 0.9
    for baseline in result.baselines:
        true_m = np.concatenate([true_differences_m(*(each[n] for n in baseline.stations)) for each in observed])
        true_rms_m = np.sqrt(np.mean(true_m**2))  # the measured one also holds the phases' noise, about 13 mm here
        assert baseline.rms_m == pytest.approx(np.hypot(true_rms_m, 0.013), rel=0.1)
        assert baseline.bound_m(1.0) == pytest.approx(np.ptp(true_m) / 2, abs=0.04)


def test_the_line_and_its_fit():
    length_km = np.array([5.0, 10.0, 20.0, 40.0])
    assert fit_line(length_km, 1.9 * length_km + 4) == pytest.approx((1.9, 4, 1))
    assert fit_line(length_km, 2 * length_km - 9).offset_mm == 0
    assert fit_line(length_km[:2], np.array([10.0, 20.0])) == (2, 0, None)
