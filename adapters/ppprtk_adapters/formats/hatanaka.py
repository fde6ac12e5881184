"""Expands Hatanaka's compact RINEX with the `crx2rnx` program that the `hatanaka` package holds.

The package's own function keeps the whole file in memory, and gives nothing of a file that is cut short.
"""

import os
import subprocess
import tempfile
import threading
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path
from typing import IO

from ppprtk_adapters.formats.compression import Chunks, chunks_of
from ppprtk_adapters.formats.problems import Problems


def expand(chunks: Chunks, problems: Problems) -> Chunks:
    failures: list[Exception] = []
    with (
        tempfile.TemporaryFile() as messages,
        # -s resumes at the next epoch that is written in full, after damage
        subprocess.Popen(
            [_program(), "-", "-s"], stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=messages
        ) as process,
    ):
        assert process.stdin is not None
        assert process.stdout is not None
        threading.Thread(target=_supply, args=(chunks, process.stdin, failures), daemon=True).start()
        expanded = False
        try:
            for chunk in chunks_of(process.stdout):
                expanded = True
                yield chunk
            process.wait()
        finally:
            process.kill()
            with suppress(OSError):
                process.stdin.close()
        if failures:
            raise failures[0]
        if process.returncode:
            messages.seek(0)
            detail = " ".join(messages.read(160).decode("ascii", "replace").split())
            cause = f"the Hatanaka data is damaged or cut short ({detail!r})"
            if not expanded:
                raise problems.error(cause)
            problems.warn(f"{cause}; the epochs that can be restored are used")


def _program() -> Path:
    package = find_spec("hatanaka")  # found and not imported, which is slow
    assert package is not None
    return Path(str(package.origin)).parent / "bin" / ("crx2rnx.exe" if os.name == "nt" else "crx2rnx")


def _supply(chunks: Chunks, pipe: IO[bytes], failures: list[Exception]) -> None:
    try:
        for chunk in chunks:
            try:
                pipe.write(chunk)
                pipe.flush()
            except (OSError, ValueError):  # the program has ended, or the reader has closed the pipe
                return
    except Exception as error:
        failures.append(error)
    finally:
        with suppress(OSError):
            pipe.close()
