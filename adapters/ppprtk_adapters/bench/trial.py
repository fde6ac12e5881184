"""`ppprtk run` as a process of its own, fed by a field of receivers and heard through a broker."""

import asyncio
import json
import math
import os
import shutil
import signal
import socket
import sys
import tempfile
import time
from collections.abc import AsyncIterator, Callable, Iterable, Iterator, Sequence
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import aiomqtt
import psutil

from ppprtk.gnss.time import GpsTime
from ppprtk.simulation.scenario import Scenario
from ppprtk_adapters.bench.receivers import HOST, Moment, ReceiverFleet
from ppprtk_adapters.logs import log_to
from ppprtk_adapters.publish.broker import embedded_broker
from ppprtk_adapters.service.checks import allow_many_connections

_TIMEOUT_S = 900.0  # a small machine may have every kernel to compile
_SILENCE_S = 60.0
_POLL_S = 0.01
_CORRECTIONS = "corrections"
WARM_UP_EPOCHS, _GROUPS = 20, 5


class Usage(NamedTuple):
    """The CPU time and the memory that the daemon and its workers have used."""

    daemon_cpu_s: float
    workers_cpu_s: float
    memory_mb: float  # resident, summed over the processes


@dataclass(slots=True)
class Stretch:
    """What became of some epochs. Those that have not come yet are added when they do."""

    rovers: int
    epochs: int = 0  # of each rover
    fixed: int = 0
    arrivals: list[tuple[int, float, float]] = field(default_factory=list)  # the rover, when it sent, and the delay

    @property
    def missing(self) -> int:
        """The number of positions that have not come."""
        return self.rovers * self.epochs - len(self.arrivals)

    def delay_s(self, share: float) -> float:
        """Give the delay that this share of the positions kept to."""
        delays_s = sorted(delay_s for _, _, delay_s in self.arrivals)
        return delays_s[max(math.ceil(share * len(delays_s)) - 1, 0)] if delays_s else math.nan


class FleetTrial:
    """Feeds a daemon from simulated receivers, and times each position until it reaches a subscriber."""

    def __init__(self, scenario: Scenario, folder: Path, port: int, rovers_a_base: int) -> None:
        self.field = ReceiverFleet()
        self.network: Callable[[bytes], object] | None = None  # publishes corrections, in place of the bases' ports
        self.config = folder / "ppprtk.toml"
        self.daemon: asyncio.subprocess.Process | None = None
        self._scenario, self._port, self._rovers_a_base = scenario, port, rovers_a_base
        self._awaited: dict[tuple[int, int], tuple[Stretch, float]] = {}
        self._last_sent: dict[int, int] = {}  # for each rover, the epoch's number
        self._heard_s = 0.0

    async def enlist(self, rovers: int) -> None:
        """Makes the fleet this large, and waits until a daemon that runs has connected to it."""
        await self.field.grow(rovers, 0 if self.network else math.ceil(rovers / self._rovers_a_base))
        lines = [f'[mqtt]\nurl = "mqtt://{HOST}:{self._port}"']
        lines.append(f'[service]\nstate_dir = "state"\nlog_level = "error"\nworker_timeout_s = {_TIMEOUT_S}')
        for number, port in enumerate(self.field.rovers):
            lines.append(f'[[rovers]]\nname = "{number}"\nrover = "{port.url}"')
            if self.network:
                lines.append(f'corrections = "mqtt://{HOST}:{self._port}/{_CORRECTIONS}"')
            else:
                lines.append(f'base = "{self.field.bases[number // self._rovers_a_base].url}"')
            lines.append(f'date = "{str(self._scenario.start)[:10]}"')
        self.config.write_text("\n".join(lines) + "\n")
        if self.daemon is not None:
            self.daemon.send_signal(signal.SIGHUP)
            await self.until(lambda: self.field.connected)

    async def rush(self, moments: Iterable[Moment], rovers: int | None = None) -> Stretch:
        """Sends these epochs at once, from the first `rovers`, and waits for every position."""
        stretch = Stretch(rovers or len(self.field.rovers))
        for moment in moments:
            self._send(moment, stretch)
        await self.until(lambda: not stretch.missing)
        return stretch

    async def warm_up(self, moments: Iterator[Moment], first: int = 0) -> None:
        """Send `WARM_UP_EPOCHS`, one at a time, so that the rovers from number `first` on reach their steady state.

        They begin in five groups, an epoch apart. With the same bytes they would else all run their filters at once.
        """
        count = len(self.field.rovers)
        for number, moment in enumerate(islice(moments, WARM_UP_EPOCHS)):
            await self.rush([moment], first + math.ceil((count - first) * min((number + 1) / _GROUPS, 1)))

    async def play(self, moments: Iterable[Moment], rovers: int | None = None) -> Stretch:
        """Sends these epochs in real time, from the first `rovers`."""
        stretch, began_s = Stretch(rovers or len(self.field.rovers)), time.monotonic()
        for moment in moments:
            self._send(moment, stretch)
            await asyncio.sleep(began_s + stretch.epochs * self._scenario.interval_s - time.monotonic())
        return stretch

    async def settle(self) -> None:
        """Wait until each rover's last position is in, which is never shed, or no more come."""
        began_s, lasts = time.monotonic(), self._last_sent.items()
        await self.until(
            lambda: (
                self._awaited.keys().isdisjoint(lasts) or time.monotonic() - max(self._heard_s, began_s) > _SILENCE_S
            )
        )

    async def until(self, condition: Callable[[], object]) -> None:
        """Wait for a condition. Raises an error if the daemon ends, or it takes too long."""
        deadline_s = time.monotonic() + _TIMEOUT_S
        while not condition():
            if self.daemon is not None and self.daemon.returncode is not None:
                raise ChildProcessError(f"the daemon under test ended with status {self.daemon.returncode}")
            if time.monotonic() > deadline_s:
                raise TimeoutError(f"the daemon under test did not answer within {_TIMEOUT_S:g} s")
            await asyncio.sleep(_POLL_S)

    def usage(self) -> Usage:
        """Measure what the daemon and its workers have used so far."""
        assert self.daemon is not None
        daemon = psutil.Process(self.daemon.pid)
        processes = [daemon, *daemon.children()]
        cpu_s = [sum(process.cpu_times()[:2]) for process in processes]
        return Usage(cpu_s[0], sum(cpu_s[1:]), sum(process.memory_info().rss for process in processes) / 1e6)

    async def listen(self, client: aiomqtt.Client) -> None:
        """Match each position that the subscriber receives to the epoch that was sent, until cancelled."""
        async for message in client.messages:
            self._heard_s = time.monotonic()
            assert isinstance(message.payload, bytes)
            position = json.loads(message.payload)
            rover, when = int(position["rover"]), GpsTime.from_week(position["gps_week"], position["gps_tow_s"])
            if awaited := self._awaited.pop((rover, self._number(when)), None):
                stretch, sent_s = awaited
                stretch.arrivals.append((rover, sent_s, self._heard_s - sent_s))
                stretch.fixed += position["status"] == "fixed"

    def _send(self, moment: Moment, stretch: Stretch) -> None:
        stretch.epochs += 1
        number = self._number(moment.time)
        if self.network:
            self.network(moment.base)
        for rover, sent_s in enumerate(self.field.send(moment, stretch.rovers)):
            self._awaited[rover, number], self._last_sent[rover] = (stretch, sent_s), number

    def _number(self, when: GpsTime) -> int:
        return round((when - self._scenario.start) / self._scenario.interval_s)


def mosquitto() -> str | None:
    """Find the Mosquitto program, or give None if it is not installed."""
    return shutil.which("mosquitto") or shutil.which("mosquitto", path="/usr/sbin:/usr/local/sbin")


@asynccontextmanager
async def trial(
    scenario: Scenario, rovers: int, settings: Sequence[str] = (), rovers_a_base: int = 50, network: bool = False
) -> AsyncIterator[FleetTrial]:
    """Run a broker, receivers and a daemon that has connected to them all. `settings` go to it with --set.

    With `network`, each moment's `base` is a network's message, and goes through the broker.
    """
    allow_many_connections()
    async with AsyncExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="ppprtk-bench-")))
        with socket.create_server((HOST, 0)) as probe:
            port = probe.getsockname()[1]
        running = FleetTrial(scenario, folder, port, rovers_a_base)
        stack.callback(running.field.close)
        if program := mosquitto():
            lines = f"listener {port} {HOST}", "allow_anonymous true", "set_tcp_nodelay true", "max_queued_messages 0"
            (folder / "mosquitto.conf").write_text("\n".join((*lines, "log_dest none\n")))
            broker = await stack.enter_async_context(_process(program, "-c", str(folder / "mosquitto.conf")))
            await running.until(lambda: _listens(port) or broker.returncode is not None)
        else:
            stack.enter_context(log_to(lambda _: None))  # its log would be mixed with the result
            await stack.enter_async_context(embedded_broker(HOST, port))
        client = await stack.enter_async_context(aiomqtt.Client(HOST, port, keepalive=3600))
        await client.subscribe("ppprtk/+/position")
        stack.callback(asyncio.create_task(running.listen(client)).cancel)
        if network:
            running.network = lambda data: asyncio.create_task(client.publish(_CORRECTIONS, data, retain=True))
        await running.enlist(rovers)
        command = sys.executable, "-P", "-m", "ppprtk_adapters", "run", str(running.config)
        running.daemon = await stack.enter_async_context(_process(*command, *(f"--set={each}" for each in settings)))
        await running.until(lambda: running.field.connected)
        yield running


@asynccontextmanager
async def _process(*command: str) -> AsyncIterator[asyncio.subprocess.Process]:
    """The environment's settings are left out: they would name the user's own broker and state."""
    environment = {name: value for name, value in os.environ.items() if not name.upper().startswith("PPPRTK_")}
    process = await asyncio.create_subprocess_exec(*command, env=environment)
    try:
        yield process
    finally:
        with suppress(ProcessLookupError):
            process.kill()
        await process.wait()


def _listens(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((HOST, port)) == 0
