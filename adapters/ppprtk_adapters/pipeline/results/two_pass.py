"""`two_pass`: keeps a rover's forward epochs on disk, solves them again from the end, and reports the combination."""

import pickle
import tempfile
import zlib
from array import array
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

from ppprtk.analysis.two_pass import BackwardRover, combine
from ppprtk.corrections.moving_base import BasePlace, with_baseline
from ppprtk.gnss.leap_seconds import LeapSeconds
from ppprtk.gnss.time import GpsTime
from ppprtk.positioning.filter.float_filter import FilterInput
from ppprtk.solution import Reason, Solution, Status
from ppprtk_adapters.config.tables import RoverConfig
from ppprtk_adapters.formats.solution.message import Base, Report
from ppprtk_adapters.pipeline.results.outcomes import Stats
from ppprtk_adapters.pipeline.results.reports import ReportBuilder

_STEADY_S = 3.9  # a forward fix must have lasted this long to steer the backward pass


class ForwardEpoch(NamedTuple):
    """What the forward pass knew of an epoch."""

    solution: Solution  # as the filter gave it, with no baseline
    place: BasePlace | None  # of a moving base
    leap_seconds: LeapSeconds | None
    base: Base | None


@dataclass(slots=True, kw_only=True)
class ForwardReport(Report):
    """A report of the forward pass, with what the second needs."""

    forward: ForwardEpoch
    filter_input: FilterInput | None
    cold_starts: int  # how many there have been


class _Stack:
    """Objects in a temporary file, which has no name and which only this process reads."""

    def __init__(self) -> None:
        self._file, self._ends = tempfile.TemporaryFile(buffering=0), array("q", [0])  # noqa: SIM115

    def __len__(self) -> int:
        return len(self._ends) - 1

    def push(self, item: object) -> None:
        data = zlib.compress(pickle.dumps(item, pickle.HIGHEST_PROTOCOL), 1)
        self._file.seek(self._ends[-1])
        try:
            while data:
                data = data[self._file.write(data) :]
        except OSError as error:
            folder = tempfile.gettempdir()
            raise OSError(f"two_pass: {folder}: {error.strerror}; name another folder in TMPDIR") from None
        self._ends.append(self._file.tell())

    def pop(self) -> Any:
        end = self._ends.pop()
        self._file.seek(self._ends[-1])
        data = self._file.read(end - self._ends[-1])
        self._file.truncate(self._ends[-1])
        return pickle.loads(zlib.decompress(data))

    def close(self) -> None:
        self._file.close()


def _is_gap(solution: Solution) -> bool:
    return solution.status is Status.FLOAT and solution.reason is not Reason.PASSES_DISAGREE


class SecondPass:
    """Turns forward reports into combined ones. Each stretch between two cold starts is solved on its own."""

    def __init__(self, config: RoverConfig, progress: Callable[[str, GpsTime], None]) -> None:
        """`progress` is told the direction and the time of each epoch that is solved."""
        self.stats = Stats(config.name)  # of the combined reports
        self._settings, self._progress = config.settings, progress
        self._builder = ReportBuilder(config, lambda *_, **__: None)  # the forward pass has raised its alerts
        self._forward, self._combined, self._cold_starts = _Stack(), _Stack(), 0
        self._fixed_since: GpsTime | None = None

    def add(self, report: ForwardReport) -> Iterator[Report]:
        """Keep an epoch of the forward pass. If it begins with a cold start, yield the reports of those before it."""
        if report.cold_starts != self._cold_starts:
            yield from self.finish()
        self._cold_starts, time = report.cold_starts, report.solution.time
        self._fixed_since = (self._fixed_since or time) if report.solution.status is Status.FIXED else None
        is_steady = self._fixed_since is not None and time - self._fixed_since >= _STEADY_S
        self._forward.push((report.forward, report.filter_input, is_steady))
        self._progress("forward", time)

    def finish(self) -> Iterator[Report]:
        """Solve the epochs that are kept from the last to the first, and then yield their reports in order of time."""
        rover, last_gap, self._fixed_since = BackwardRover(self._settings), None, None
        while self._forward:
            epoch, given, is_steady = self._forward.pop()
            solution = combine(epoch.solution, backward := given and rover.step(given))
            if is_steady and backward and backward.status is Status.FLOAT and solution.status is Status.FIXED:
                rover.steer(given, solution)
            last_gap = last_gap or (solution.time if _is_gap(solution) else None)
            self._combined.push((epoch._replace(solution=solution), last_gap and given))
            self._progress("backward", solution.time)
        while self._combined:
            (solution, place, leap_seconds, base), given = self._combined.pop()
            if (carried := given and rover.carry(given)) and _is_gap(solution):
                solution = combine(solution, carried)
            self.stats.count(report := self._builder.build(with_baseline(solution, place), leap_seconds, base))
            yield report

    def close(self) -> None:
        """Remove the temporary files."""
        self._forward.close()
        self._combined.close()
