"""Small observation files, typed from the format's tables."""

import numpy as np

from ppprtk.gnss.satellites import satellite_name
from ppprtk.gnss.signals import signal_code

TYPES_2 = ("     7    L1    L2    C1    P1    P2    C2    S1", "# / TYPES OF OBSERV")
TYPES_3 = ("G    4 C1C L1C D1C S1C", "SYS / # / OBS TYPES")


def labelled(*records):
    return "".join(f"{text:<60}{label}\n" for text, label in records)


def header(version, *records, system="M"):
    first = (f"{version:9.2f}{'':11}{'OBSERVATION DATA':<20}{system}", "RINEX VERSION / TYPE")
    return labelled(first, TYPES_2 if version < 3 else TYPES_3, *records, ("", "END OF HEADER"))


def fields(*values):
    """Each is a number, None, or a number and its loss-of-lock indicator."""
    pairs = [value if isinstance(value, tuple) else (value, " ") for value in values]
    return "".join(" " * 16 if value is None else f"{value:14.3f}{flag} " for value, flag in pairs)


def epoch_2(second, records, flag=0):
    names = "".join(records)
    listed = ("\n" + " " * 32).join(names[at : at + 36] for at in range(0, len(names), 36))
    body = "".join(f"{fields(*values[:5])}\n{fields(*values[5:])}\n" for values in records.values())
    return f" 21  1  1  0  0{second:11.7f}  {flag}{len(records):3d}{listed}\n{body}"


def epoch_3(second, records, flag=0, minute="2021 01 01 00 00"):
    body = "".join(f"{name}{fields(*values)}\n" for name, values in records.items())
    return f"> {minute}{second:11.7f}  {flag}{len(records):3d}\n{body}"


def plain_epoch(version, second, satellites=3, flag=0):
    numbers = range(1, satellites + 1)
    if version < 3:
        return epoch_2(second, {f"G{n:02d}": (1e8 + n, 8e7 + n, 2e7 + n, None, 2e7, None, 45) for n in numbers}, flag)
    return epoch_3(second, {f"G{n:02d}": (2e7 + n, 1e8 + n, -n, 45) for n in numbers}, flag)


def plain_file(version, seconds=range(4), *records):
    return header(version, *records) + "".join(plain_epoch(version, second) for second in seconds)


def rows(epoch):
    """{'G01 1C': (code, phase, Doppler, strength, flags)}, with None for what is missing."""
    table = np.column_stack([epoch.code_m, epoch.phase_cycles, epoch.doppler_hz, epoch.strength_dbhz, epoch.flags])
    return {
        f"{satellite_name(satellite)} {signal_code(signal)}": tuple(None if v != v else v for v in values)
        for satellite, signal, values in zip(epoch.satellite, epoch.signal, table.tolist(), strict=True)
    }


def content(epochs):
    return [(epoch.time, epoch.station, rows(epoch)) for epoch in epochs]
