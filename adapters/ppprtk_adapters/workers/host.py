"""The program of a worker's own process, on this machine or a cluster's. The numerics are imported late."""

import gc
import os
import pickle
import select
import signal
import socket
import sys
import threading
import traceback
from contextlib import suppress
from typing import TYPE_CHECKING, Any, BinaryIO

from ppprtk_adapters import kernel_cache

if TYPE_CHECKING:
    from ppprtk_adapters.config.tables import Config

LENGTH_BYTES = 8


class Host:
    def __init__(self, config: "Config") -> None:
        kernel_cache.choose_folder()
        gc.set_threshold(50_000)
        from ppprtk_adapters.workers.worker import Worker

        self._worker = Worker(config)
        gc.freeze()  # a full collection among the imports would hold up every rover

    def call(self, method: str, arguments: tuple[Any, ...]) -> Any:
        return getattr(self._worker, method)(*arguments)


def framed(value: object) -> bytes:
    data = pickle.dumps(value, pickle.HIGHEST_PROTOCOL)
    return len(data).to_bytes(LENGTH_BYTES) + data


def serve(descriptor: int) -> None:
    """Answers the daemon's calls until that hangs up."""
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.SIG_IGN)  # a service manager sends them to all, and the daemon drains first
    threading.Thread(target=_end_with_the_daemon, args=(descriptor,), daemon=True).start()
    link = socket.socket(fileno=descriptor)
    link.set_inheritable(False)
    calls = link.makefile("rb")
    try:
        config, announces = _read(calls)
        host = Host(config)
        if announces:
            kernel_cache.announce_compiling()
        while True:
            link.sendall(framed(host.call(*_read(calls))))
    except Exception as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        with suppress(OSError):
            link.sendall(framed(RuntimeError(f"an internal error, {error!r} at {place.filename}:{place.lineno}")))


def _read(calls: BinaryIO) -> Any:
    return pickle.loads(calls.read(int.from_bytes(calls.read(LENGTH_BYTES))))


def _end_with_the_daemon(descriptor: int) -> None:
    """Even in the middle of a call: the next daemon may be about to write the same files."""
    watcher = select.poll()
    watcher.register(descriptor, select.POLLHUP)
    watcher.poll()
    os._exit(0)


if __name__ == "__main__":
    serve(int(sys.argv[1]))
