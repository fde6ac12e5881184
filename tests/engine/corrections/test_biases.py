import math

import pytest

from ppprtk.corrections.biases import Bias, BiasProduct, FileBiases, SsrBiases
from ppprtk.gnss.satellites import System
from ppprtk.gnss.signals import signal_id
from ppprtk.orbits.ssr import PhaseBias, SsrClock, SsrCodeBias, SsrPhaseBias
from ppprtk.orbits.ssr_store import SsrStore
from tests.engine.orbits.samples import START

L1C, L1W, L2W, L2L, L2X, L5Q = (signal_id(System.GPS, code) for code in ("1C", "1W", "2W", "2L", "2X", "5Q"))
START_S = START.ns / 1e9


def files(*rows):
    biases = [Bias(5, signal, phase, START + first, START + last, value) for signal, phase, first, last, value in rows]
    return FileBiases([BiasProduct(biases, True)])


def header(seconds):
    return {"satellite": 5, "time": START + seconds, "interval_s": 5, "iod_ssr": 0}


def test_another_mode_stands_in_for_any_phase_but_only_for_the_same_code():
    biases = files(
        (L1W, False, 0, 900, 1.0), (L1W, True, 0, 900, 0.1), (L2W, False, 0, 900, 2), (L2L, False, 0, 900, 3)
    )
    assert biases.of(5, L1C, START)[:3] == pytest.approx((math.nan, 0.1, True), nan_ok=True)
    assert biases.of(5, L2X, START)[:3] == pytest.approx((3, math.nan, False), nan_ok=True)
    assert biases.has_codes(System.GPS, START)
    assert not biases.has_codes(System.GALILEO, START)
    assert not biases.has_codes(System.GPS, START + 1000)


def test_a_drifting_bias_is_unbroken_until_it_jumps_or_ends():
    biases = files((L5Q, True, 0, 899, 0.10), (L5Q, True, 900, 1800, 0.11), (L5Q, True, 1800, 2700, 0.30))
    found = [biases.of(5, L5Q, START + seconds) for seconds in (899, 899.9999, 2000, 2800)]
    assert [each.phase_m for each in found] == pytest.approx([0.10, 0.11, 0.30, math.nan], nan_ok=True)
    assert [each.unbroken_since_s - START_S for each in found] == pytest.approx([0, 0, 1800, 2700], abs=1)
    assert [each.tracks_drift for each in found] == [True, True, True, False]
    assert len({biases.version(START + seconds) for seconds in (10, 800, 1000, 2000, 2800)}) == 4


def test_ssr_biases_change_sign_and_report_their_jumps():
    store = SsrStore()
    biases, versions = SsrBiases(store), []
    for seconds, count in ((0, 3), (5, 3), (10, 4)):
        store.add(SsrPhaseBias(**header(seconds), biases={L1C: PhaseBias(0.2, True, count)}))
        versions.append(biases.version(START + seconds))
        assert biases.of(5, L1C, START + seconds).unbroken_since_s - START_S == (9 if count == 4 else -1)
    assert versions[0] == versions[1] != versions[2] != biases.version(START + 5)
    assert biases.of(5, L1C, START + 20)[1:3] == (-0.2, True)
    assert biases.of(5, L1C, START + 200)[1:3] == (-0.2, False)
    store.add(SsrPhaseBias(**header(15), biases={}))
    assert biases.of(5, L1W, START + 15)[1:4] == pytest.approx((math.nan, False, START_S + 14), nan_ok=True, abs=0.1)


def test_ssr_code_biases_are_dated_by_the_clocks_that_they_come_with():
    store = SsrStore()
    store.add(SsrClock(**header(0), polynomial_m=(0, 0, 0)))
    store.add(SsrCodeBias(**header(-43_200), biases_m={L1C: 1.5}))
    assert SsrBiases(store).of(5, L1C, START + 60).code_m == -1.5
    assert math.isnan(SsrBiases(store).of(5, L1C, START + 4000).code_m)
