"""What a restart needs, kept in files that are versioned, replaced atomically, and hold no pickle."""

import hashlib
import io
import os
import time as clock
from pathlib import Path

import numpy as np

from ppprtk.gnss.time import GpsTime
from ppprtk.positioning.rover import Rover
from ppprtk_adapters.config.tables import RoverConfig, ServiceConfig
from ppprtk_adapters.config.values import without_password

VERSION = 1
_LIMIT_BYTES = 64 << 20
_LEAST_PAUSE_S = 0.2  # a replay may cover `checkpoint_every_s` many times a second


def write_checked(path: Path, content: bytes) -> None:
    """The content follows a line with the version and its digest. Nothing is synced: after a power cut a file that
    did not reach the disk fails its digest, which costs only a cold start."""
    temporary = path.with_name(f"{path.name}.new")
    temporary.write_bytes(_first_line(content) + content)
    temporary.replace(path)


def read_checked(path: Path) -> bytes | None:
    """None if there is no such file. Raises ValueError if it is damaged or of another version."""
    try:
        with path.open("rb") as file:
            first, content = file.readline(200), file.read(_LIMIT_BYTES)
    except FileNotFoundError:
        return None
    except OSError as error:
        raise ValueError(error.strerror) from None
    if first != _first_line(content):
        raise ValueError("it is damaged" if first.split()[:2] == _first_line(b"").split()[:2] else "unknown format")
    return content


def _first_line(content: bytes) -> bytes:
    return f"ppprtk-checkpoint {VERSION} {hashlib.sha256(content).hexdigest()}\n".encode()


def digest_of(text: str) -> str:
    return hashlib.sha256(os.fsencode(without_password(text))).hexdigest()[:16]


class RoverCheckpoint:
    def __init__(self, config: RoverConfig, service: ServiceConfig) -> None:
        self._path = Path(service.state_dir or "", f"{config.name}.rover")
        self._every_s, self._max_age_s = service.checkpoint_every_s, service.checkpoint_max_age_s
        keys = {"rover", "base", "base_position", "corrections", "ssr", "rover_antenna"}
        setup = config.chosen_mode + config.model_dump_json(include=keys, indent=0) + config.settings.model_dump_json()
        self._setup = np.frombuffer(digest_of(setup).encode(), np.uint8)
        self._saved: tuple[GpsTime, float] | None = None

    def save(self, rover: Rover, time: GpsTime, *, final: bool = False) -> None:
        now_s = clock.monotonic()
        if self._saved and not final:
            last, last_s = self._saved
            if abs(time - last) < self._every_s or now_s - last_s < min(_LEAST_PAUSE_S, self._every_s):
                return
        self._saved = time, now_s
        content = io.BytesIO()
        arrays = {f"rover.{name}": array for name, array in rover.snapshot().items()}
        np.savez(content, allow_pickle=False, setup=self._setup, time_ns=time.ns, **arrays)
        write_checked(self._path, content.getvalue())

    def restore(self, rover: Rover, time: GpsTime) -> str | None:
        """Returns why a checkpoint that exists was not used. The rover may then be half restored."""
        try:
            if (content := read_checked(self._path)) is None:
                return None
            with np.load(io.BytesIO(content), allow_pickle=False) as stored:
                age_s = time - GpsTime(int(stored["time_ns"]))
                if not np.array_equal(stored["setup"], self._setup):
                    raise ValueError("the rover's configuration has changed")
                if age_s <= 0:
                    raise ValueError("it is not older than the first epoch")
                if age_s > self._max_age_s:
                    raise ValueError(f"it is {age_s:.0f} s old")
                rover.restore({key.removeprefix("rover."): stored[key] for key in stored if key.startswith("rover.")})
        except Exception as error:  # the state of another release may fail to fit in any way
            return f"the checkpoint {self._path} is not used ({error}): the rover starts cold"
        return None
