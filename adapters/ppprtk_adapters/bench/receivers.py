"""The receivers of a fleet, each on its own TCP port. All rovers send the same bytes, and so do all bases."""

import asyncio
import time
from collections.abc import Iterator
from typing import NamedTuple, cast

from ppprtk.gnss.time import GpsTime
from ppprtk.simulation.scenario import Scenario
from ppprtk.simulation.simulation import Simulation
from ppprtk_adapters.simulation.broadcasts import RtcmStream

HOST = "127.0.0.1"


class Moment(NamedTuple):
    """The RTCM of one epoch."""

    time: GpsTime
    rover: bytes
    base: bytes
    preamble: bytes  # what a base that joins now sends first: its station and the ephemerides
    rover_preamble: bytes = b""


def moments(scenario: Scenario) -> Iterator[Moment]:
    """Yield the RTCM of a scenario's rover and base, an epoch at a time."""
    simulation = Simulation(scenario)
    rover, base = RtcmStream(simulation, 0), RtcmStream(simulation, 1)
    for moving, fixed in simulation:
        sent = rover.encode(moving.epoch), base.encode(fixed.epoch)
        yield Moment(moving.epoch.time, *sent, base.preamble, rover.preamble)


class Port(asyncio.Protocol):
    """A simulated receiver's TCP port, which sends to its one client."""

    def __init__(self) -> None:
        self.url, self.connected, self.is_new = "", False, True
        self._server: asyncio.Server | None = None
        self._client: asyncio.Transport | None = None

    async def listen(self) -> None:
        """Open a free port on loopback, and set `url`."""
        self._server = await asyncio.get_running_loop().create_server(lambda: self, HOST, 0)
        self.url = f"tcp://{HOST}:{self._server.sockets[0].getsockname()[1]}?stall_s=3600"

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        """Take the new client in place of any earlier one."""
        self._client, self.connected, self.is_new = cast(asyncio.Transport, transport), True, True

    def connection_lost(self, exc: Exception | None) -> None:
        """Note that the client has gone."""
        self.connected = False

    def send(self, data: bytes) -> float:
        """Send bytes to the client, if there is one, and return the time of sending."""
        now_s = time.monotonic()
        if self._client is not None and self.connected:
            self._client.write(data)
            self.is_new = False
        return now_s

    def close(self) -> None:
        """Close the port and its connection."""
        if self._server is not None:
            self._server.close()
        if self._client is not None:
            self._client.abort()


class ReceiverFleet:
    """The ports of all simulated rovers and bases."""

    def __init__(self) -> None:
        self.rovers: list[Port] = []
        self.bases: list[Port] = []

    @property
    def connected(self) -> bool:
        """Whether every port has a client."""
        return all(port.connected for port in (*self.bases, *self.rovers))

    async def grow(self, rovers: int, bases: int) -> None:
        """Open ports until there are so many rovers and bases."""
        for ports, count in ((self.rovers, rovers), (self.bases, bases)):
            while len(ports) < count:
                ports.append(Port())
                await ports[-1].listen()

    def send(self, moment: Moment, rovers: int) -> list[float]:
        """Send one epoch from all bases and the first `rovers` at once, and return when each of those rovers sent."""
        for port in self.bases:
            port.send(moment.preamble + moment.base if port.is_new else moment.base)
        return [
            port.send(moment.rover_preamble + moment.rover if port.is_new else moment.rover)
            for port in self.rovers[:rovers]
        ]

    def close(self) -> None:
        """Close every port."""
        for port in (*self.bases, *self.rovers):
            port.close()
