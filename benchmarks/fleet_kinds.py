"""What a rover costs in a fleet that replays a real recording, and in one that takes a network's corrections.

    python -m benchmarks.fleet_kinds FOLDER/cases.json [NAME=ROVERS ...]      (3 minutes, on every core)

A recording is encoded as RTCM MSM7, and sent from its middle on. The network is simulated, and solved beforehand.
"""

import asyncio
import sys
from dataclasses import replace

from benchmarks.recordings import load_cases, start_of
from ppprtk.models.antenna import AntennaCatalog
from ppprtk.network.network import Network
from ppprtk.orbits.broadcast import Ephemerides
from ppprtk.settings import Settings
from ppprtk.simulation.scenario import Scenario
from ppprtk.simulation.simulation import Simulation
from ppprtk_adapters.bench.command import Replayed, measure
from ppprtk_adapters.bench.receivers import Moment
from ppprtk_adapters.formats.products.network_corrections import encode
from ppprtk_adapters.formats.receiver.rtcm.encoder import RtcmEncoder
from ppprtk_adapters.formats.rinex.navigation import read_navigation
from ppprtk_adapters.formats.rinex.observation import read_observations
from ppprtk_adapters.simulation.broadcasts import RtcmStream

FLEETS = ["cheap-xiangtan=400", "cheap-nagoya=150", "moving-cardedeu=150", "ppp-rtk=300"]
SECONDS, NETWORK_AHEAD_S = 20, 120


def recorded(case, start):
    broadcast, rover, base = Ephemerides(), RtcmEncoder(0), RtcmEncoder(1)
    for path in case["nav"]:
        for item in read_navigation(path, warn=lambda _: None):
            broadcast.add(item)
    on_air = [each for satellite in broadcast.satellites().tolist() for each in broadcast.usable(satellite, start)[-2:]]
    ephemerides = b"".join(map(base.ephemeris, on_air))
    for each in on_air:  # the rover's encoder needs GLONASS's channels
        rover.ephemeris(each)
    fixed = {round(each.time - start): each for each in read_observations(case["base"][0], warn=lambda _: None)}
    station = replace(next(iter(fixed.values())).station, position_m=tuple(case["base_position_m"][0]))
    for epoch in read_observations(case["rover"], warn=lambda _: None):
        if (second := round(epoch.time - start)) >= 0 and second in fixed:
            yield Moment(epoch.time, rover.epoch(epoch), base.epoch(fixed[second]), base.station(station) + ephemerides)


def corrected(scenario):
    simulation, broadcast = Simulation(scenario), Ephemerides()
    for item in simulation.navigation():
        broadcast.add(item)
    network = Network(Settings(), broadcast, AntennaCatalog(), [None] * scenario.stations)
    rover = RtcmStream(simulation, 0)
    for moving, *stations in simulation:
        for number, each in enumerate(stations):
            network.add(number, each.epoch)
        message = network.step(moving.epoch.time)
        if moving.epoch.time - scenario.start >= NETWORK_AHEAD_S:
            yield Moment(moving.epoch.time, rover.encode(moving.epoch), encode(message), b"", rover.preamble)


def main(path, *fleets):
    for name, rovers in (each.split("=") for each in fleets or FLEETS):
        print(f"\n{name}")
        if name == "ppp-rtk":
            scenario = Scenario(duration_s=None, stations=4, spacing_km=40)
            replayed = Replayed(corrected(scenario), network=True)
        else:
            (case,) = load_cases(path, name)
            scenario = Scenario(start=start_of(case) + case["reset_every_s"] // 2, systems="GECJR", bands=3)
            replayed = Replayed(recorded(case, scenario.start))
        asyncio.run(measure(scenario, int(rovers), 50, SECONDS, None, replayed))


if __name__ == "__main__":
    main(*sys.argv[1:])
