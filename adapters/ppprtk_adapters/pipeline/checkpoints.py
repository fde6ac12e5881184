"""What a restart needs, in a form that has a version and a digest, and holds no pickle."""

import hashlib
import io
import json
import os
import time as clock
import zlib
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from pydantic_core import to_json

from ppprtk.gnss.locks import MAX_GAP_S
from ppprtk.gnss.time import GpsTime
from ppprtk.positioning.rover import Rover
from ppprtk_adapters.config.tables import ANTENNA_KEYS, NetworkConfig, RoverConfig, ServiceConfig
from ppprtk_adapters.config.values import without_password
from ppprtk_adapters.formats.common.npz import npz_bytes
from ppprtk_adapters.former_names import with_former_names
from ppprtk_adapters.streams.address import without_own_connections

if TYPE_CHECKING:
    from ppprtk.network.network import Network

VERSION = 1
MAX_BYTES = 1 << 29
DISK_BYTES_S = 1e6  # every checkpoint of 300 rovers would wear a disk by a terabyte a day
_LONGEST_PAUSE_S = 60.0  # of a network, whose checkpoint is of no use after `MAX_GAP_S`
_LEAST_PAUSE_S = 0.2  # a replay may cover `checkpoint_every_s` many times a second
# Part of the format: never change it.
_DEFAULTS_OF_VERSION_1 = """
{"ionosphere": {"model": "auto", "bound_mm_per_km": 1.9, "bound_offset_mm": 0.0, "sigma_mm_per_km": 1.08},
"troposphere": {"model": "auto", "zwd_bounds_m": null, "zwd_m": null, "zwd_sigma_m": null, "mapping": "gmf",
"gradients": null, "gradient_bound_m": null}, "filter": {"motion": "kinematic", "acceleration_m_s2": 2.0,
"elevation_mask_deg": 10.0, "systems": "GECJR", "interpolation": "kriging", "max_correction_age_s": 120.0},
"ambiguity": {"fix": true, "partial": true, "ratio": 1.2, "difference": 10.0, "success_rate": 0.0, "node_budget":
50000}, "integrity": {"risk": 1e-05, "unmodelled_delay_m": 0.005}}
"""


class CheckpointBuffer:
    """Checkpoints by name, on their way to and from whoever keeps them: a pipeline may be far from their folder."""

    def __init__(self) -> None:
        self.given: Mapping[str, bytes] = {}
        self._written: dict[str, bytes] = {}

    def write(self, name: str, content: bytes) -> None:
        """Keep a checkpoint, under a first line with its version and digest, until `take_written`."""
        self._written[name] = _first_line(content) + content

    def take_written(self) -> dict[str, bytes]:
        """Hand over the checkpoints that have been written since the last call."""
        written, self._written = self._written, {}
        return written

    def find(self, name: str) -> bytes | None:
        """Give the newest checkpoint of that name, with its first line, or None."""
        return self._written.get(name, self.given.get(name))


def checked(stored: bytes) -> bytes:
    """Give a checkpoint's content without its first line. Raises ValueError if it is damaged or of another version."""
    first, end, content = stored.partition(b"\n")
    if first + end != _first_line(content):
        alike = first[:200].split()[:2] == _first_line(b"").split()[:2]
        raise ValueError("it is damaged" if alike else "unknown format")
    return content


def _first_line(content: bytes) -> bytes:
    return f"ppprtk-checkpoint {VERSION} {hashlib.sha256(content).hexdigest()}\n".encode()


def digest_of(text: str) -> str:
    """Give a short digest of a text, in which the passwords of URLs do not count."""
    return hashlib.sha256(os.fsencode(without_password(text))).hexdigest()[:16]


def stagger_of(name: str) -> float:
    """Give the share of a period, from 0 to 1, by which a member's periodic work is set apart from the others'."""
    return zlib.crc32(name.encode()) / 2**32


def stream_checkpoint_name(source: str) -> str:
    """Give the file name of a stream's checkpoint of ephemerides and station data."""
    return f"{digest_of(source)}.stream"


def rover_checkpoint_name(name: str) -> str:
    """Give the file name of the checkpoint of a rover's filter."""
    return f"{name}.rover"


def network_checkpoint_name(name: str) -> str:
    """Give the file name of the checkpoint of a network's filter."""
    return f"{name}.network"


def setup_digest(config: RoverConfig) -> str:
    """A digest of the choices that a rover's checkpoint holds for: its inputs, and the settings that were changed.

    A setting at its default must not count, or each release that adds one would refuse every checkpoint. Version 1
    counted the defaults of its day, so those stand in for today's.
    """
    keys = {"rover", "base", "base_position", "corrections", "ssr", "rover_antenna"}
    keys |= config.model_dump(include=set(ANTENNA_KEYS), exclude_defaults=True).keys()
    settings = json.loads(_DEFAULTS_OF_VERSION_1)
    for table, changed in config.settings.model_dump(exclude_defaults=True).items():
        if changed:
            settings[table] = settings.get(table, {}) | changed
    inputs = without_own_connections(config.model_dump_json(include=keys, indent=0))
    return digest_of(config.chosen_mode + inputs + to_json(settings).decode())


@with_former_names
class RoverCheckpoint:
    """Saves one rover's filter at intervals, and restores it at the first epoch after a restart."""

    def __init__(self, config: RoverConfig, service: ServiceConfig, checkpoints: CheckpointBuffer) -> None:
        self._name, self._checkpoints = rover_checkpoint_name(config.name), checkpoints
        self._found = checkpoints.find(self._name)
        self._every_s, self._max_age_s = service.checkpoint_every_s, service.checkpoint_max_age_s
        self._setup = setup_digest(config)
        self._saved: tuple[int, float] | None = None
        self._phase = stagger_of(config.name)  # so that a fleet does not save all in one epoch

    def save(self, rover: Rover, time: GpsTime, *, final: bool = False, hurried: bool = False) -> None:
        """Save the filter if a checkpoint is due, or is the `final` one.

        A rover that is `hurried` saves only as often as it must to have a checkpoint that is young enough.
        """
        now_s = clock.monotonic()
        period = int(time.tow_s / self._every_s + self._phase) if self._every_s else time.ns
        if self._saved and not final:
            last, last_s = self._saved
            pause_s = self._max_age_s / 4 if hurried else min(_LEAST_PAUSE_S, self._every_s)
            if period == last or now_s - last_s < pause_s:
                return
        self._saved = period, now_s
        self._checkpoints.write(self._name, _packed("rover", rover.snapshot(), self._setup, time))

    def start_cold(self) -> None:
        """Forget the checkpoint that was found, so that `restore` does nothing."""
        self._found = None

    def restore(self, rover: Rover, time: GpsTime) -> str | None:
        """Restore the filter from its checkpoint, if there is one, for a first epoch at `time`.

        Returns why a checkpoint that exists was not used. The rover may then be half restored.
        """
        found, self._found = self._found, None
        if found is None:
            return None
        try:
            rover.restore(_unpacked("rover", found, self._setup, time, self._max_age_s))
        except Exception as error:  # the state of another release may fail to fit in any way
            return f"the checkpoint {self._name} is not used ({error}): the rover starts cold"
        return None


class NetworkCheckpoint:
    """Saves a network's filter at intervals, and restores it at the first epoch after a restart."""

    def __init__(self, config: NetworkConfig, service: ServiceConfig, checkpoints: CheckpointBuffer) -> None:
        self._name, self._checkpoints = network_checkpoint_name(config.name), checkpoints
        self._found = checkpoints.find(self._name)
        self._every_s, self._max_age_s = service.checkpoint_every_s, min(service.checkpoint_max_age_s, MAX_GAP_S)
        changed = config.settings.model_dump_json(exclude_defaults=True)
        self._setup = digest_of(config.model_dump_json(include={"base", "base_position"}, indent=0) + changed)
        self._next: tuple[GpsTime, float] | None = None  # by the data's time, and by the clock

    def save(self, network: "Network", time: GpsTime, *, final: bool = False) -> None:
        """Save the filter if a checkpoint is due, or is the `final` one. A large one is saved less often."""
        now_s = clock.monotonic()
        is_early = self._next is not None and (0 < self._next[0] - time <= MAX_GAP_S or now_s < self._next[1])
        if (not final and (is_early or network.is_busy)) or (arrays := network.snapshot()) is None:
            return
        size = sum(array.nbytes for array in arrays.values())
        pause_s = min(max(self._every_s, size / DISK_BYTES_S), _LONGEST_PAUSE_S) if self._every_s else 0.0
        self._next = time + pause_s, now_s + min(_LEAST_PAUSE_S, pause_s)
        if size > MAX_BYTES:
            raise ValueError(f"it would take {size >> 20} MiB, and the limit is {MAX_BYTES >> 20}")
        self._checkpoints.write(self._name, _packed("network", arrays, self._setup, time))

    def restore(self, network: "Network", time: GpsTime) -> str | None:
        """Restore the filter as `RoverCheckpoint.restore` does."""
        found, self._found = self._found, None
        try:
            if found is not None:
                network.restore(_unpacked("network", found, self._setup, time, self._max_age_s))
        except Exception as error:  # as for a rover
            return f"the checkpoint {self._name} is not used ({error}): the network starts cold"
        return None


def _packed(kind: str, arrays: Mapping[str, Any], setup: str, time: GpsTime) -> bytes:
    about = {"setup": np.frombuffer(setup.encode(), np.uint8), "time_ns": np.array(time.ns)}
    return npz_bytes(about | {f"{kind}.{name}": np.asarray(array) for name, array in arrays.items()})


def _unpacked(kind: str, found: bytes, setup: str, time: GpsTime, max_age_s: float) -> dict[str, Any]:
    """Raises ValueError if the checkpoint is damaged, or does not fit this setup and a first epoch at `time`."""
    with np.load(io.BytesIO(checked(found)), allow_pickle=False) as stored:
        age_s = time - GpsTime(int(stored["time_ns"]))
        if stored["setup"].tobytes() != setup.encode():
            raise ValueError(f"the {kind}'s configuration has changed")
        if age_s <= 0:
            raise ValueError("it is not older than the first epoch")
        if age_s > max_age_s:
            raise ValueError(f"it is {age_s:.0f} s old")
        return {key.removeprefix(f"{kind}."): stored[key] for key in stored if key.startswith(f"{kind}.")}
