import sqlite3

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ppprtk_adapters.publish import spool as module
from ppprtk_adapters.publish.spool import Message, Spool


def messages(numbers):
    return [Message(f"p/{number % 2}/position", b"%06d" % number, retain=bool(number % 2)) for number in numbers]


def drain(spool):
    sent = []
    while batch := spool.oldest(7):
        sent += [message for _, message in batch]
        spool.acknowledge(batch[-1][0])
    return sent


@given(st.lists(st.tuples(st.sampled_from(["flow", "wait", "peek", "confirm"]), st.integers(1, 9)), max_size=40))
def test_whatever_happens_messages_leave_once_and_in_order(actions):
    spool, count, sent, in_flight = Spool(None, 10**6, pytest.fail), 0, [], []
    for action, size in actions:
        if action == "peek":
            in_flight = spool.oldest(size)
        elif action != "confirm":
            spool.put(messages(range(count, count + size)), flowing=action == "flow")
            count += size
        elif in_flight := in_flight[:size]:
            spool.acknowledge(in_flight[-1][0])
            sent, in_flight = sent + [message for _, message in in_flight], []
        assert len(spool) == count - len(sent)
    assert sent + drain(spool) == messages(range(count))


def test_the_file_is_bounded_and_outlives_the_process(tmp_path):
    spool = Spool(tmp_path / "spool", 100_000, pytest.fail)
    for start in range(0, 20_000, 100):
        spool.put(messages(range(start, start + 100)), flowing=False)
    spool.close()
    assert sum(path.stat().st_size for path in tmp_path.iterdir()) < 100_000
    reopened = Spool(tmp_path / "spool", 100_000, pytest.fail)
    kept = len(reopened)
    reopened.put(messages([20_000]), flowing=True)
    assert drain(reopened)[-kept:] == messages(range(20_001 - kept, 20_001))
    assert kept > 800
    assert spool.dropped.total() == 20_000 - kept
    assert set(spool.dropped) == {"p/0/position", "p/1/position"}


@pytest.mark.parametrize("fault", ["junk", "version"])
def test_a_file_that_cannot_be_used_is_set_aside(tmp_path, fault):
    path, warnings = tmp_path / "spool.sqlite", []
    if fault == "junk":
        path.write_bytes(b"junk" * 1000)
    else:
        sqlite3.connect(path).execute("PRAGMA user_version = 9").connection.close()
    spool = Spool(path, 10**6, warnings.append)
    spool.put(messages(range(3)), flowing=False)
    assert drain(spool) == messages(range(3))
    assert "set aside" in warnings[0]
    assert (tmp_path / "spool.damaged").exists()


def test_with_a_full_disk_memory_keeps_the_newest(tmp_path, monkeypatch):
    monkeypatch.setattr(module, "MEMORY_MESSAGES", 50)
    spool = Spool(tmp_path / "spool", 10**6, (warnings := []).append)
    spool._database.execute("PRAGMA max_page_count = 2")
    for start in range(0, 1000, 10):
        spool.put(messages(range(start, start + 10)), flowing=False)
    sent = drain(spool)
    assert sent[-50:] == messages(range(950, 1000))
    assert len(sent) + spool.dropped.total() == 1000
    assert len(warnings) == 1
