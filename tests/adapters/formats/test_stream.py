"""Finding a stream's format, cutting it anywhere, and fuzzing it."""

import gzip
import random
import tracemalloc
from collections import Counter
from itertools import chain

import numpy as np
import pytest

from ppprtk.errors import InputError
from ppprtk.gnss.epoch import Epoch
from ppprtk.gnss.satellites import SATELLITE_LIMIT
from ppprtk.orbits.ephemeris import Ephemeris
from ppprtk.simulation.scenario import Scenario
from ppprtk_adapters.bench.receivers import moments
from ppprtk_adapters.formats.receiver.binary.framing import rtcm_frame
from ppprtk_adapters.formats.receiver.rtcm.messages import message_number
from ppprtk_adapters.formats.receiver.stream import MAX_UNKNOWN_BYTES, StreamDecoder, read_stream
from ppprtk_adapters.formats.rinex.observation import read_observations
from tests.adapters.formats import wire
from tests.adapters.formats.ubx import receiver
from tests.adapters.formats.wire import ubx_frame
from tests.support import shared

NMEA = b"$GNGGA,120000.00,4851.0,N,00221.0,E,1,12,0.8,35.0,M,47.0,M,,*4F\r\n"


def feed_in_pieces(decoder, data, seed, longest):
    generator, items, at = random.Random(seed), [], 0
    while at < len(data):
        size = generator.randint(1, longest)
        items += decoder.feed(data[at : at + size])
        at += size
    return items + decoder.flush()


@pytest.mark.parametrize("name", list(wire.DATES))
def test_cuts_and_junk_between_frames_change_nothing(name):
    frames, generator = wire.frames_of(wire.content(name)[:60_000]), random.Random(1)
    junk = [b"", b"", NMEA, b"\xd3", b"\xd3\x03\xff", b"\xd3\x00\x02ab", generator.randbytes(50), frames[0][:-1]]
    dirty = b"".join(generator.choice(junk) + frame for frame in frames)
    clean = wire.decode(b"".join(frames), wire.noon(name))
    assert len(clean) > 20
    assert wire.comparable(feed_in_pieces(StreamDecoder(name, wire.noon(name)), dirty, 2, 300)) == wire.comparable(
        clean
    )


def test_rinex_is_found_in_pieces_and_after_a_greeting():
    path = shared("data/aira-ssr/igsrts_aira.obs.gz")
    decoder = StreamDecoder("test")
    epochs = feed_in_pieces(decoder, b"\r\nServer: x\r\n\r\n" + gzip.decompress(path.read_bytes()), 3, 200)
    assert decoder.format == "rinex"
    assert wire.comparable(epochs) == wire.comparable(read_observations(path))


@pytest.mark.parametrize(
    ("data", "hint"),
    [
        (b"", "is empty"),
        (NMEA, "NMEA has no raw measurements"),
        (b"<!DOCTYPE html>", "web server"),
        (gzip.compress(b"x", mtime=0), "compressed"),
        (b"hello", "it begins b'hello'"),
    ],
)
def test_what_is_no_stream_is_named(data, hint):
    with pytest.raises(InputError, match=f"^port: .*{hint}"):
        feed_in_pieces(StreamDecoder("port"), data, 0, 9)


def test_a_stream_of_no_known_format_is_refused_at_the_limit_and_may_still_recover():
    decoder = StreamDecoder("port", wire.START)
    with pytest.raises(InputError, match="NMEA"):
        decoder.feed(NMEA * (MAX_UNKNOWN_BYTES // len(NMEA) + 1))
    assert len(decoder.feed(receiver.rawx(wire.make_epoch(signals=["G05 1C"])))) == 1
    assert decoder.format == "ubx"


def test_a_receiver_that_sends_only_its_own_positions_is_warned_of_once():
    warnings = []
    StreamDecoder("port", wire.START, warn=warnings.append).feed(ubx_frame(b"\x01\x07" + bytes(92)) * 1000)
    assert warnings == [
        "port: has given nothing of use, only messages other UBX: a receiver must send MSM4 to MSM7, or UBX-RXM-RAWX"
    ]


def test_a_packed_file_is_read_and_its_damage_is_reported(tmp_path):
    frames = wire.frames_of(wire.content(wire.SIX_SYSTEMS))
    frames[9] = frames[9][:-1] + bytes([frames[9][-1] ^ 1])
    path, warnings, counters = tmp_path / "log.gz", [], Counter()
    path.write_bytes(gzip.compress(b"".join(frames), 1))
    assert sum(isinstance(item, Epoch) for item in read_stream(path, warn=warnings.append, counters=counters)) == 60
    assert counters["skipped_bytes"] == len(frames[9])
    assert warnings == [f"{path}: frames that are damaged, and left out: {counters['bad_checksums']}"]


def seeds():
    """The bodies of a few frames of each type."""
    kinds = {}
    for name in wire.DATES:
        for frame in wire.frames_of(wire.content(name)[:40_000]):
            kinds.setdefault((name, message_number(frame)), frame[3:-3])
    for frame in wire.frames_of(wire.content("receivers/vrs-gnsmart.rtcm3")[:10_000]):
        kinds.setdefault(("VRS", message_number(frame)), frame[3:-3])
    rtcm = list(kinds.values()) + [bytes([0xFE, 0xC2, 2 * subtype]) + bytes(60) for subtype in (21, 43, 65, 106, 127)]
    items = wire.items_of(wire.SIX_SYSTEMS)
    epoch = receiver.trackable(next(item for item in reversed(items) if isinstance(item, Epoch)))
    gps, galileo = (
        next(i for i in wire.by_issue(items).values() if i.satellite // 100 == s and not i.fnav) for s in (0, 1)
    )
    page = receiver.subframe(5, 4, 0, (8, 56), (136, 0), (8, 18))
    ubx = [receiver.rawx(epoch), page, *receiver.lnav(gps, epoch.time), *receiver.inav(galileo, epoch.time)]
    return rtcm, [frame[2:4] + frame[6:-2] for frame in ubx]


def mutated(body, generator):
    body = bytearray(body)
    for _ in range(generator.choice([0, 1, 1, 3, 30])):
        at = generator.randrange(min(len(body), generator.choice([24, 2000])))
        body[at : at + 4] = generator.choice(
            [generator.randbytes(4), bytes(4), b"\xff" * 4, bytes([body[at] ^ 16]) + body[at + 1 : at + 4]]
        )
    return bytes(body[: generator.choice([1023, 1023, 1023, generator.randrange(2, 1023)])])


def fuzz(decoder, seed, count):
    """Damaged messages with good checksums, which get past the framing."""
    generator, (rtcm, ubx) = random.Random(seed), seeds()
    for _ in range(count):
        if generator.random() < 0.7:
            yield from decoder.feed(rtcm_frame(mutated(generator.choice(rtcm), generator)))
        else:
            body = generator.choice(ubx)
            yield from decoder.feed(ubx_frame(body[:2] + (mutated(body[2:], generator) + body[1025:])))
    yield from decoder.flush()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("seed", "about"), [(1, wire.START), (2, None), (3, None)])
def test_fuzzed_messages_give_only_sound_items(seed, about):
    decoder, kinds = StreamDecoder("fuzz", about, warn=lambda _: None), Counter()
    for item in fuzz(decoder, seed, 4000):
        kinds["Epoch" if isinstance(item, Epoch) else type(item).__name__] += 1
        if isinstance(item, Epoch):
            assert str(item.time)
            assert len(set(zip(item.satellite, item.signal, strict=True))) == len(item.signal)
            assert ((item.satellite > 0) & (item.satellite < SATELLITE_LIMIT) & (item.flags < 4)).all()
            assert (item.satellite // 100 == item.signal // 320).all()
            columns = [getattr(item, name) for name in wire.COLUMNS]
            assert all(column.flags.c_contiguous and not np.isinf(column).any() for column in columns)
    assert len(kinds) == 9
    assert decoder.counters["malformed_messages"] > 100


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["f9p-20230919.ubx", "vrs-gnsmart.rtcm3"])
def test_a_real_stream_fuzzed_in_its_own_order_gives_only_sound_items(name):
    """Navigation words and a network's residuals are only put to use where their neighbours come too."""
    generator, decoder = random.Random(6), StreamDecoder("fuzz", wire.START, warn=lambda _: None)
    kinds = Counter()
    for frame in wire.frames_of(wire.content(f"receivers/{name}")) * 3:
        if generator.random() < 0.2:
            is_rtcm = frame[0] == 0xD3
            body = mutated(frame[3:-3] if is_rtcm else frame[6:-2], generator)
            frame = rtcm_frame(body) if is_rtcm else ubx_frame(frame[2:4] + body)
        for item in decoder.feed(frame):
            residuals = getattr(item, "network_residuals", None) or {}
            assert all(
                0 < key < SATELLITE_LIMIT and 0 <= min(each) <= max(each) < 1e3 for key, each in residuals.items()
            )
            assert (
                0
                < np.min(getattr(item, "satellite", 1), initial=1)
                <= np.max(getattr(item, "satellite", 1), initial=1)
                < SATELLITE_LIMIT
            )
            kinds["residuals" if residuals else type(item).__name__] += 1
    assert kinds["GlonassEphemeris" if name.endswith("ubx") else "residuals"] > 20
    assert decoder.counters["malformed_messages"] > 5


@pytest.mark.parametrize("pattern", [b"\xd3\x03\xff", b"\xb5\x62\x02\x15\x00\x20", None, "more follows"])
def test_an_endless_bad_stream_leaves_memory_flat(pattern):
    decoder, generator = StreamDecoder("fuzz", wire.START), random.Random(4)
    decoder.feed(receiver.rawx(wire.make_epoch(signals=["G05 1C"])))
    if pattern == "more follows":
        frames = wire.frames_of(wire.content(wire.STR17)[:3000] + wire.content("aira-ssr/igsrts_ssr.rtcm3")[:5000])
        pattern = b"".join(next(frame for frame in frames if message_number(frame) == n) for n in (1077, 1060))
    tracemalloc.start()
    peaks = []
    for _ in range(4):
        tracemalloc.reset_peak()
        for _ in range(20):
            decoder.feed(pattern * (4000 // len(pattern)) if pattern else generator.randbytes(4000))
        peaks.append(tracemalloc.get_traced_memory()[1])
    tracemalloc.stop()
    assert peaks[-1] < max(peaks[:2]) + 50_000


def test_thinned_ephemerides_come_at_once_and_then_now_and_then():
    scenario = Scenario(duration_s=1)
    (moment,) = moments(scenario)
    plain, thinned = StreamDecoder("", scenario.start), StreamDecoder("", scenario.start)
    thinned.thin_repeats()
    sent = [[each for each in plain.feed(moment.preamble) if isinstance(each, Ephemeris)] for _ in range(21)]
    passed = [[each for each in thinned.feed(moment.preamble) if isinstance(each, Ephemeris)] for _ in range(21)]
    assert len(sent[0]) > 20
    assert passed[0] == sent[0] == sent[-1]
    assert max(map(len, passed[1:])) < len(sent[0]) / 2
    assert Counter(chain(*passed[1:11])) == Counter(chain(*passed[11:])) == Counter(sent[0])
