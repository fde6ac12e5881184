"""The files that one rover or network writes."""

from pathlib import Path

from ppprtk.errors import InputError
from ppprtk_adapters.config.tables import PRODUCT_KEYS, RoverConfig
from ppprtk_adapters.formats.recording import Chunk
from ppprtk_adapters.formats.solution.files import SolutionFile, check_writable
from ppprtk_adapters.formats.solution.message import Report
from ppprtk_adapters.pipeline.files import is_stream
from ppprtk_adapters.pipeline.members import Member
from ppprtk_adapters.pipeline.outcomes import Broadcast
from ppprtk_adapters.streams.recording import Recorder


class FileOutputs:
    def __init__(self, member: Member, *, append: bool = False) -> None:
        """With `append`, a live rover carries on where its files end. Nothing is touched before the first epoch."""
        self.error: str | None = None
        self._solutions: list[SolutionFile] = []
        self._recorders: dict[str, Recorder | None] = {}
        inputs = {*member.sources, *(source for key in PRODUCT_KEYS for source in getattr(member, key))}
        if clash := inputs.intersection(member.out) - {"-"}:
            raise InputError(f"{clash.pop()} is both an input and an output")
        if isinstance(member, RoverConfig):
            append = append and is_stream(member.rover)
            self._solutions = [SolutionFile(out, append=append) for out in member.out if out not in member.servers]
        else:
            for path in member.out:
                check_writable(path)
                self._recorders[path] = None

    def write(self, outcome: Report | Broadcast) -> None:
        """One file that fails does not keep the others from being written."""
        failure = None
        if isinstance(outcome, Report):
            for file in self._solutions:
                try:
                    file.write(outcome)
                except OSError as error:
                    failure = error
        elif outcome.payload is not None and outcome.time is not None:
            for path, recorder in self._recorders.items():
                try:
                    self._recorders[path] = recorder = recorder or Recorder(Path(path), warn=_raise)
                    recorder.write(Chunk(outcome.payload, outcome.time))
                except (OSError, InputError) as error:
                    failure = OSError(str(error))
        self.error = None if failure is None else str(failure)
        if failure is not None:
            raise failure

    def close(self) -> None:
        """A later write opens them again."""
        for file in self._solutions:
            file.close()
        for recorder in filter(None, self._recorders.values()):
            recorder.close()
        self._recorders = dict.fromkeys(self._recorders)


def _raise(cause: str) -> None:
    raise InputError(cause)
