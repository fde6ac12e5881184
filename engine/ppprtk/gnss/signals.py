"""Signals as small integers: a carrier (system and RINEX band) and a tracking mode (RINEX attribute)."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from ppprtk.arrays import Floats, Ints
from ppprtk.compiled import kernel
from ppprtk.gnss.satellites import System

L1_HZ = 1575.42e6
_MODES = 32
_BANDS = 10
CARRIER_LIMIT = len(System) * _BANDS
SIGNAL_LIMIT = CARRIER_LIMIT * _MODES

# RINEX 4.01, tables 10-15. GLONASS's are those of channel 0.
_CARRIERS_MHZ = {
    System.GPS: {1: 1575.42, 2: 1227.60, 5: 1176.45},
    System.GALILEO: {1: 1575.42, 5: 1176.45, 6: 1278.75, 7: 1207.14, 8: 1191.795},
    System.BEIDOU: {1: 1575.42, 2: 1561.098, 5: 1176.45, 6: 1268.52, 7: 1207.14, 8: 1191.795},
    System.QZSS: {1: 1575.42, 2: 1227.60, 5: 1176.45, 6: 1278.75},
    System.GLONASS: {1: 1602.0, 2: 1246.0},
}
_GLONASS_CHANNEL_STEP = 0.5625 / 1602.0  # the same share of the carrier on both bands

_CARRIER_HZ = np.array([1e6 * _CARRIERS_MHZ[system].get(band, np.nan) for system in System for band in range(_BANDS)])


def signal_id(system: System, code: str) -> int | None:
    """Turn a RINEX 3 code such as '1C' into an id, or into None if the system has no such carrier in use."""
    if len(code) != 2 or code[0] not in "123456789" or not "A" <= code[1] <= "Z":
        return None
    band = int(code[0])
    return carrier_id(system, band) * _MODES + ord(code[1]) - ord("A") if band in _CARRIERS_MHZ[system] else None


@cache
def signal_code(signal: int) -> str:
    """Return a signal's RINEX 3 code, such as '1C'."""
    return f"{signal // _MODES % _BANDS}{chr(ord('A') + signal % _MODES)}"


def carrier_id(system: System, band: int) -> int:
    """Return the id of a system's carrier in a RINEX band."""
    return system * _BANDS + band


def carriers_of(signals: Ints) -> Ints:
    """Return the carrier of each signal."""
    return signals // _MODES


def frequencies_hz(carriers: Ints, channels: Ints | int = 0) -> Floats:
    """Return the frequency of each carrier.

    `channels` are GLONASS's frequency numbers, and zero for the other systems.
    """
    hertz: Floats = _CARRIER_HZ[carriers] * (1 + _GLONASS_CHANNEL_STEP * channels)
    return hertz


# The same two, for kernels to use on one signal.
carrier_of: Callable[[Any], Any] = kernel(carriers_of)
frequency_hz: Callable[[Any, Any], Any] = kernel(frequencies_hz)
