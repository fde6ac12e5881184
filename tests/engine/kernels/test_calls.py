"""Python's calls into kernels: their types, their memory and their errors."""

import gc
import sys
import tracemalloc
import weakref
from typing import NamedTuple

import numpy as np
import pytest

from ppprtk.compiled import kernel, long_kernel


class Span(NamedTuple):
    low: float
    high: float


class Reversed(NamedTuple):
    high: float
    low: float


class Parts(NamedTuple):
    view: np.ndarray
    new: np.ndarray
    span: Span


@kernel
def total(values):
    result = 0.0
    for number, value in enumerate(values.flat):
        result += (number + 1) * value
    return result


@kernel
def width(span, times=2):
    if span.high < span.low:
        raise ValueError("the span is inside out")
    return times * (span.high - span.low)


def parts(values):
    new = np.empty(len(values))
    for i in range(len(values)):
        new[i] = 2 * values[i]
    return Parts(values[1:], new, Span(new[0], new[-1])), new[1:], len(values), None


def read_only(array):
    array.flags.writeable = False
    return array


def test_each_type_and_layout_of_array_gets_its_own_code():
    table = np.arange(12.0).reshape(3, 4)
    arrays = [table[0], table[0, ::2], table, table.T, table[:, :2], table[0, :0], read_only(table[0].copy())]
    arrays += [table[0].astype(kind) for kind in (np.float32, np.int64, np.uint8)]
    for array in arrays * 2:
        assert total(array) == (array.ravel() * np.arange(1, array.size + 1)).sum()
    assert len(total.loaded) == len(arrays) - 1  # the empty one is like any vector


def test_what_an_entry_does_not_take_is_left_to_numba():
    class Marked(np.ndarray):
        pass

    assert total(np.ones(2)) == total(np.ones(2).view(Marked)) == 3
    assert width(Span(np.float32(1), np.float32(2))) == 2
    for wrong in (np.ones(2, np.dtype(float).newbyteorder()), "text", None):
        with pytest.raises(Exception, match=r"Typing|Unsupported|Failed in nopython"):
            total(wrong)


def test_tuples_of_one_shape_are_told_apart_by_their_class():
    assert [width(Span(1.0, 4.0), 1), width(Reversed(4.0, 1.0), 1), width(Span(1.0, np.float64(4)), np.int64(1))] == [
        3
    ] * 3


def test_keywords_defaults_and_errors_are_as_in_python():
    assert [width(Span(1.0, 4.0)), width(times=3, span=Span(1.0, 4.0)), width(Span(1.0, 4.0), 0.5)] == [6, 9, 1.5]
    with pytest.raises(ValueError, match="inside out"):
        width(Span(4.0, 1.0), 1)
    with pytest.raises(OverflowError):
        width(Span(1.0, 4.0), 2**70)
    with pytest.raises(TypeError, match="too many"):
        width(Span(1.0, 4.0), 1, 1)


@pytest.mark.parametrize("compiled", [kernel, long_kernel])
@pytest.mark.parametrize("size", [3, 3000])
def test_results_keep_their_memory_as_long_as_they_need_it(compiled, size):
    values = np.arange(size, dtype=float)
    alive = weakref.ref(values)
    (view, new, span), tail, count, nothing = compiled(parts)(values)
    assert (type(span), span, count, nothing) == (Span, (0, 2 * size - 2), size, None)
    view[0] = new[1] = -1
    assert values[1] == tail[0] == -1
    del values, new
    litter = [np.full(size, 7.0) for _ in range(100)]
    assert (view[-1], tail[-1], litter[-1][0]) == (size - 1, 2 * size - 2, 7)
    assert alive() is not None
    del view
    assert alive() is None


@pytest.mark.parametrize("compiled", [kernel, long_kernel])
def test_calls_leak_nothing(compiled):
    function, values = compiled(parts), np.ones(100)
    function(values)
    gc.collect()
    references = [sys.getrefcount(each) for each in (values, Parts, Span)]
    tracemalloc.start()
    try:
        kept = [function(values) for _ in range(500)]
        held = tracemalloc.get_traced_memory()[0]
        kept.clear()
        gc.collect()
        left = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
    assert held > 500 * values.nbytes > 50 * left
    assert [sys.getrefcount(each) for each in (values, Parts, Span)] == references
