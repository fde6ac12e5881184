"""Health names the true cause, and HTTP answers only those whom it is for."""

import fcntl
import json
import os
import socket
import sys
import threading
from http.client import HTTPConnection

import pytest

from ppprtk.compiled import kernel
from ppprtk.positioning.rover import Rover
from tests.adapters.service.rig import COMMAND, DATE, TIMEOUT_S, Process, listens, members, simulated, until
from tests.support import free_port


def problems(http, name):
    return " ".join(members(http)[name]["problems"])


@pytest.mark.parametrize(("compiles", "said"), [(True, "compiling"), (False, "its worker is behind")])
def test_a_receiver_is_not_blamed_while_its_worker_is_held_up(rig, monkeypatch, compiles, said):
    prepare, release = Rover.prepare, threading.Event()

    def held_up(self, epoch):
        if compiles and not release.is_set():
            with monkeypatch.context() as meanwhile:
                meanwhile.setenv("NUMBA_CACHE_DIR", str(rig.folder / "empty"))
                kernel(lambda: 1)()
        release.wait(TIMEOUT_S)
        return prepare(self, epoch)

    monkeypatch.setattr(Rover, "prepare", held_up)
    senders, http = {"sending": rig.sender(), "silent": rig.sender()}, free_port()
    rovers = [{"name": name, "rover": each.url, "date": DATE} for name, each in senders.items()]
    rig.configure(service={"http": http, "stale_after_s": 3600}, rovers=rovers)
    rig.thread()
    rig.callback(release.set)
    senders["sending"].send(simulated()[0][:2])
    until(lambda: said in problems(http, "sending"))
    assert "no data" not in problems(http, "sending")
    assert "has given no data yet" in problems(http, "silent")
    release.set()
    until(lambda: members(http)["sending"]["healthy"])


def test_a_worker_process_says_that_it_compiles_on_a_first_run(rig):
    rover, http = rig.sender(), free_port()
    rig.configure(service={"http": http, "workers": 1}, rovers=[{"rover": rover.url, "date": DATE}])
    environment = os.environ | {"NUMBA_CACHE_DIR": str(rig.folder / "empty")}
    rig.keep(Process([*COMMAND, "run", rig.config], rig.folder / "ppprtk.log", env=environment))
    rover.send(simulated()[0][:2])
    health = until(lambda: [each for each in members(http).values() if "compiling" in str(each["problems"])])[0]
    assert "no data" not in str(health["problems"])


def status_for(http, host, path="/live.json"):
    connection = HTTPConnection("127.0.0.1", http, timeout=TIMEOUT_S)
    connection.request("GET", path, headers={"Host": host})
    return connection.getresponse().status


def test_on_loopback_only_its_own_names_and_those_that_are_listed_are_answered(rig, files, caplog):
    http = free_port()
    for listed in ([], ["GNSS.example"]):
        rig.configure(service={"http": http, "http_hosts": listed}, rovers=[files])
        running = rig.thread()
        for host in (f"127.0.0.1:{http}", "localhost:8080", "LOCALHOST.", f"[::1]:{http}", "[::1]"):
            assert status_for(http, host) == 200, host
        for host in (f"other.example:{http}", "localhost.other.example", "127.0.0.1.other.example", "a@localhost"):
            assert {status_for(http, host, path) for path in ("/", "/live.json", "/healthz", "/metrics")} == {403}
        assert status_for(http, "gnss.example:443") == (200 if listed else 403)
        with socket.create_connection(("127.0.0.1", http), TIMEOUT_S) as stray:
            stray.sendall(simulated()[0][0] + b"\r\n\r\n")
            assert b" 400 " in stray.recv(100)
        running.close()
    assert not caplog.records


def test_listen_host_moves_each_port_that_names_no_host(rig):
    (raw, nmea, http), other = (free_port() for _ in range(3)), "127.0.0.2"
    rover = {"rover": f"tcp://:{raw}", "out": f"tcp://:{nmea}", "date": DATE}
    rig.configure(service={"http": http, "listen_host": other}, rovers=[rover])
    daemon = rig.thread().daemon
    until(lambda: [source.state for source in daemon.connections.sources.values()] == ["streaming"])
    assert not any(map(listens, (raw, nmea, http)))
    page = HTTPConnection(other, http, timeout=TIMEOUT_S)
    page.request("GET", "/healthz")
    assert json.load(page.getresponse())["members"]
    reader, receiver = (rig.enter_context(socket.create_connection((other, port), TIMEOUT_S)) for port in (nmea, raw))
    receiver.sendall(b"".join(simulated()[0][:20]))
    assert reader.recv(2) == b"$G"


def test_a_pipe_that_nobody_reads_is_named_and_does_not_keep_the_daemon_from_exiting(rig, files):
    os.mkfifo(pipe := rig.folder / "pipe.jsonl")
    unread, http = rig.enter_context(pipe.open("r+b", 0)), free_port()
    fcntl.fcntl(unread, fcntl.F_SETPIPE_SZ, 4096)
    rig.configure(
        service={"http": http, "stale_after_s": 1, "drain_s": 0, "workers": 0}, rovers=[files | {"out": pipe}]
    )
    program = "from ppprtk_adapters.workers import pool; pool._HUNG_S = 0.1; import sys"
    program += "; from ppprtk_adapters.cli.main import main; sys.exit(main())"
    daemon = rig.keep(Process([sys.executable, "-c", program, "run", rig.config], rig.folder / "ppprtk.log"))
    until(lambda: listens(http) and "its worker is behind" in str(members(http)))
    assert daemon.end() == 0
    assert "is given up" in daemon.log
