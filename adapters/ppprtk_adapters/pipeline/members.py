"""Turns a configuration into the rovers and networks that run, and joins them."""

from pathlib import Path

from ppprtk.errors import InputError
from ppprtk_adapters.config.tables import Config, Inputs, NetworkConfig, RoverConfig
from ppprtk_adapters.pipeline.files import is_pipe, is_rinex, is_stream, paths_of

Member = NetworkConfig | RoverConfig

NETWORK_SCHEME = "network://"
_OF_FILES = "?files"


def network_source(network: NetworkConfig) -> str:
    """The name of a network's corrections as a stream inside the process."""
    return NETWORK_SCHEME + network.name + ("" if any(map(is_stream, network.base)) else _OF_FILES)


def is_dependable(source: str) -> bool:
    """A network of files is never late: it is only not computed yet."""
    return source.startswith(NETWORK_SCHEME) and source.endswith(_OF_FILES)


def members_of(config: Config) -> list[Member]:
    """A ppp-rtk rover that names bases gets a network of its own, so that all corrections take one path."""
    networks = {network.name: network for network in config.networks}
    rovers = []
    for rover in config.rovers:
        if rover.chosen_mode == "ppp-rtk" and rover.base:
            network = _own_network(rover)
            if any(member.name == network.name for member in config.members):
                raise InputError(f"the name {network.name!r} is that of the network of the rover {rover.name!r}")
            networks[network.name] = network
            rover = rover.model_copy(update={"corrections": network.name, "base": (), "base_position": ()})
        if rover.corrections in networks:
            network = networks[rover.corrections]
            shared = {key: getattr(network, key) for key in ("antex", "sp3", "clk") if not getattr(rover, key)}
            shared["nav"] = rover.nav or network.nav or _with_ephemerides("base", network.base)
            rover = rover.model_copy(update={"corrections": network_source(network), **shared})
        elif (
            rover.corrections
            and not is_stream(rover.corrections)
            and not all(map(Path.exists, paths_of([rover.corrections])))
        ):
            known = f" (the networks are {', '.join(networks)})" if networks else ""
            raise InputError(f"corrections: {rover.corrections} is neither a network nor a file{known}")
        rovers.append(rover)
    return [*networks.values(), *rovers]


def _own_network(rover: RoverConfig) -> NetworkConfig:
    keys = {key: getattr(rover, key) for key in Inputs.model_fields if key not in ("name", "out", "speed", "met")}
    keys["nav"] = rover.nav or _with_ephemerides("rover", (rover.rover,))
    return NetworkConfig(name=f"{rover.name[:56]}.network", **keys)


def _with_ephemerides(key: str, sources: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(source for source in sources if not is_pipe(source) and not is_rinex(key, source))
