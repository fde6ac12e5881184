from urllib.parse import quote

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ppprtk.errors import InputError
from ppprtk_adapters.streams.address import parse_source, redact


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("logs/a b?.rtcm", {"scheme": "file", "resource": "logs/a b?.rtcm", "live": False}),
        ("2024-01-01T12:00@site.rtcm", {"scheme": "file", "live": False}),
        ("-", {"scheme": "stdin", "live": True}),
        ("file:///a/b%20c?follow", {"resource": "/a/b c", "live": True}),
        ("tcp://Receiver.lan:5015", {"host": "receiver.lan", "port": 5015, "listen": False}),
        ("tcp://[::1]:5015/?stall_s=2.5", {"host": "::1", "stall_s": 2.5}),
        ("tcp://:5015", {"host": "127.0.0.1", "listen": True}),
        ("tcp://0.0.0.0:5015?listen", {"host": "0.0.0.0", "listen": True}),
        ("serial:///dev/ttyACM0?baud=460800", {"resource": "/dev/ttyACM0", "baud": 460_800}),
        ("NTRIP://caster/Mount", {"scheme": "ntrip", "port": 2101, "resource": "Mount", "version": 2, "gga": True}),
        ("ntrips://c/M?version=1&gga=48.5,-2,100", {"port": 443, "version": 1, "gga": (48.5, -2, 100)}),
        ("ntrip://me@mail.example:p@/?#:ss@c:80/M", {"user": "me@mail.example", "password": "p@/?#:ss", "host": "c"}),
        ("ntrip://me:100%25@c/M?gga=off", {"password": "100%", "gga": False}),
        ("mqtts://u:p@b/gnss/raw", {"broker_url": "mqtts://u:p@b", "resource": "gnss/raw", "port": 8883}),
    ],
)
def test_addresses(text, expected):
    address = parse_source(text)
    assert {name: getattr(address, name) for name in expected} == expected
    assert {address, parse_source(text)} == {address}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "a path or a URL"),
        ("x" * 5000, "4096"),
        ("http://u:hunter2@c/M", "begins file://, tcp://"),
        ("u:hunter2@caster.example:2101/M", "begins file://"),
        ("receiver.lan:5015", "begins file://"),
        ("tcpcli://receiver:5015", "write tcp://HOST:PORT"),
        ("ntrip://u:hunter2@c/M#rtcm3", "leave out the format"),
        ("serial://ttyUSB0:460800:8:n:1:off", r"write serial:///dev/ttyUSB0\?baud=460800"),
        ("tcp://receiver", "needs HOST:PORT"),
        ("tcp://receiver:65536", "needs HOST:PORT"),
        ("tcp://u:hunter2@c:2101/M", "write ntrip://"),
        ("ntrip://u:hunter2", "needs HOST:PORT"),
        ("ntrip://u:hunter2/M", "needs HOST:PORT"),
        ("ntrip://u:hunter2@/M", "needs a host"),
        ("ntrip://c/M?password=hunter2", "takes stall_s, version, gga, password_file"),
        ("ntrip://c/M?password=a@hunter2:x", "HOST:PORT"),
        ("ntrip://c/M%0D%0AX-Header: 1", "control character"),
        ("ntrip://c/M?gga=91,0,0", "LAT,LON,HEIGHT"),
        ("ntrip://c/M?version=3", "1 or 2"),
        ("tcp://c:1?stall_s=nan", "stall_s must be"),
        ("serial://", "needs a path"),
        ("serial:///dev/x?baud=fast", "baud must be"),
        ("mqtt://u:hunter2@b/gnss/+", "one topic"),
        ("mqtt://b", "one topic"),
    ],
)
def test_refusals_name_the_cause_and_not_the_password(text, cause):
    with pytest.raises(InputError, match=cause) as caught:
        parse_source(text)
    assert "hunter2" not in str(caught.value)


@given(st.text("ab1:/@?#&= %", max_size=8), st.text("ab1:/@?#&= %", max_size=8), st.booleans())
def test_no_password_shows(before, after, escaped):
    password = f"{before}hunter2{after}"
    address = parse_source(f"ntrip://me:{quote(password, safe='') if escaped else password}@caster:2101/M")
    assert str(address) == repr(address) == f"{address}" == "ntrip://me:***@caster:2101/M"
    assert address.read_password() == password or not escaped


def test_a_lone_token_is_hidden_and_plain_text_is_not():
    assert redact("mqtt://token@broker/t") == "mqtt://***@broker/t"
    for text in ("tcp://[::1]:5", "mqtt://broker:1883/a:b", "/data/a:b@c/d", "serial:///dev/by-id/a:b@c"):
        assert redact(text) == text


def test_passwords_come_from_a_file_or_the_environment(tmp_path, monkeypatch):
    from_file = parse_source(f"ntrip://me@c/M?password_file={tmp_path}/secret")
    from_environment = parse_source("ntrip://me@c/M?password_env=CASTER_SECRET")
    for address, cause in ((from_file, "password file cannot be read"), (from_environment, "has no CASTER_SECRET")):
        with pytest.raises(InputError, match=cause):
            address.read_password()
    (tmp_path / "secret").write_bytes(b"\xef\xbb\xbf pass word\r\n")
    monkeypatch.setenv("CASTER_SECRET", "other")
    assert (from_file.read_password(), from_environment.read_password()) == (" pass word", "other")
    (tmp_path / "secret").write_text("pässword\r\n", "utf-16")  # as PowerShell's > writes it
    assert from_file.read_password() == "pässword"
    (tmp_path / "secret").write_text("pässword\n", "cp1252")
    with pytest.raises(InputError, match="secret: it is not UTF-8"):
        from_file.read_password()
