"""The numeric fields of RINEX observation records, a whole epoch at a time."""

import re

import numpy as np
from numpy.typing import NDArray

from ppprtk.arrays import Bools, Floats, Ints
from ppprtk.compiled import kernel
from ppprtk_adapters.formats.columns import number

FIELD_BYTES = 16  # F14.3, the loss-of-lock indicator, the signal strength digit
_BLANK, _MINUS, _PLUS, _POINT, _ZERO, _NINE, _END = b" -+.09\n"
_ZERO_OR_EXPONENT = re.compile(rb" *[-+]?(0*\.?0+|0+\.|\d*\.?\d*[DdEe][-+]?\d+)")


def parse_fields(lines: list[bytes], start: int, count: int) -> tuple[Floats, Ints, list[int]]:
    """Values (NaN if blank or zero) and loss-of-lock indicators, one row a line, and the lines that are garbled."""
    values, indicators, garbled = _parse(lines, start, count)
    if garbled.any():
        lines = [_respelled(line, start) if bad else line for line, bad in zip(lines, garbled, strict=True)]
        values, indicators, garbled = _parse(lines, start, count)
        return values, indicators, np.flatnonzero(garbled).tolist()
    return values, indicators, []


def _parse(lines: list[bytes], start: int, count: int) -> tuple[Floats, Ints, Bools]:
    return _parse_lines(np.frombuffer(b"\n".join([*lines, b""]), np.uint8), len(lines), start, count)


def _respelled(line: bytes, start: int) -> bytes:
    """With its exponents and bare zeros as F14.3. Any other misplaced point means that columns have shifted."""
    line = line.rstrip().expandtabs()
    for at in range(start, len(line), FIELD_BYTES):
        if _ZERO_OR_EXPONENT.fullmatch(field := line[at : at + 14]) and len(field) == 14:
            try:
                spelled = b"%14.3f" % number(field.decode())
            except ValueError:
                continue
            if len(spelled) == 14:
                line = line[:at] + spelled + line[at + 14 :]
    return line


@kernel
def _parse_lines(text: NDArray[np.uint8], lines: int, start: int, count: int) -> tuple[Floats, Ints, Bools]:
    values = np.full((lines, count), np.nan)
    indicators = np.zeros((lines, count), np.int64)
    garbled = np.zeros(lines, np.bool_)
    begin = 0
    for line in range(lines):
        end = begin
        while text[end] != _END:
            end += 1
        last = end
        while last > begin and text[last - 1] == _BLANK:
            last -= 1
        garbled[line] = last > begin + start + count * FIELD_BYTES
        for field in range(count):
            at = begin + start + field * FIELD_BYTES
            if at >= last:
                break
            value = _thousandths(text, at) / 1000 if at + 14 <= last else np.nan
            for mark in range(at + 14, min(at + FIELD_BYTES, last)):
                if text[mark] != _BLANK and not _ZERO <= text[mark] <= _NINE:
                    value = np.nan
                elif text[mark] != _BLANK and mark == at + 14:
                    indicators[line, field] = text[mark] - _ZERO
            if value != value:
                garbled[line] = True
            elif value != 0:
                values[line, field] = value
        begin = end + 1
    return values, indicators, garbled


@kernel
def _thousandths(text: NDArray[np.uint8], at: int) -> float:
    """An F14.3 field times 1000: zero if it is blank, and NaN if it is anything else."""
    first = at
    while first < at + 14 and text[first] == _BLANK:
        first += 1
    if first == at + 14:
        return 0.0
    if text[at + 10] != _POINT or first > at + 10:
        return np.nan
    total = np.int64(0)
    for place in range(first, at + 14):
        if _ZERO <= text[place] <= _NINE:
            total = 10 * total + np.int64(text[place]) - _ZERO
        elif place != at + 10 and not (place == first and (text[place] == _MINUS or text[place] == _PLUS)):
            return np.nan
    return float(-total if text[first] == _MINUS else total)
