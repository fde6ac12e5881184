"""Satellites as small integers, so that arrays can hold them: 100 × system + number."""

from enum import IntEnum

import numpy as np

from ppprtk.arrays import Ints

SYSTEM_LETTERS = "GECJR"
SATELLITE_LIMIT = 100 * len(SYSTEM_LETTERS)


class System(IntEnum):
    GPS = 0
    GALILEO = 1
    BEIDOU = 2
    QZSS = 3
    GLONASS = 4

    @property
    def letter(self) -> str:
        return SYSTEM_LETTERS[self]


def satellite_id(system: System, number: int) -> int:
    """`number` is RINEX's: 1 to 99, with QZSS counted from 1."""
    return 100 * system + number


def parse_satellite(name: str) -> int | None:
    """'G07' as an id, or None for a system that is not used. Raises ValueError if it is no satellite's name."""
    letter, number = name[:1].upper(), int(name[1:])
    if not letter.isalpha() or not 0 <= number < 100:
        raise ValueError(f"{name!r} is not a satellite")
    return satellite_id(System(SYSTEM_LETTERS.index(letter)), number) if letter in SYSTEM_LETTERS else None


def satellite_name(satellite: int) -> str:
    return f"{SYSTEM_LETTERS[satellite // 100]}{satellite % 100:02d}"


def system_of(satellite: int) -> System:
    return System(satellite // 100)


def systems_of(satellites: Ints) -> Ints:
    return satellites // 100


def positions_in(satellites: Ints, wanted: Ints) -> Ints:
    """For each of `wanted`, its index in `satellites`, or -1."""
    index = np.full(SATELLITE_LIMIT, -1)
    index[satellites] = np.arange(len(satellites))
    return index[wanted]
