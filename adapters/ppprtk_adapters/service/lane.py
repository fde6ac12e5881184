"""The daemon's side of one worker: hands it what has arrived, and passes on what it makes."""

import asyncio
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Protocol

from ppprtk_adapters.pipeline.members import Member
from ppprtk_adapters.service.worker import TALLY_EVERY_S, Received, Work, Worker

_PENDING_BYTES = 1 << 16  # for each stream


class WorkerHandle(Protocol):
    """Runs the methods of a `Worker`, wherever that is, one at a time and in order."""

    async def call(self, method: str, *arguments: Any) -> Any: ...

    def release(self) -> None: ...


class WorkerThread:
    """Keeps the engine off the event loop."""

    def __init__(self, worker: Worker) -> None:
        self._worker = worker
        self._executor = ThreadPoolExecutor(1, thread_name_prefix="ppprtk-worker")

    async def call(self, method: str, *arguments: Any) -> Any:
        return await asyncio.wrap_future(self._executor.submit(getattr(self._worker, method), *arguments))

    def release(self) -> None:
        self._executor.shutdown(wait=False)


class Lane:
    def __init__(self, handle: WorkerHandle, on_work: Callable[[Work], None], paused: Callable[[], set[str]]) -> None:
        self.members: dict[str, Member] = {}
        self.sources: set[str] = set()
        self.full: set[str] = set()
        self._handle, self._on_work, self._paused = handle, on_work, paused
        self._pending: list[Received] = []
        self._pending_bytes: Counter[str] = Counter()
        self._news = asyncio.Event()
        self._stopping = False
        self._now_s = asyncio.get_running_loop().time

    def deliver(self, received: Received) -> None:
        self._pending.append(received)
        self._pending_bytes[received.source] += len(received.data or b"")
        self.wake()

    def accepts(self, source: str) -> bool:
        return source not in self.full and self._pending_bytes[source] < _PENDING_BYTES

    def wake(self) -> None:
        self._news.set()

    def stop(self) -> None:
        self._stopping = True
        self.wake()

    async def configure(self, members: list[Member]) -> dict[str, str]:
        """Returns why some were refused, by name."""
        refused: dict[str, str] = await self._handle.call("configure", members)
        self.members = {member.name: member for member in members if member.name not in refused}
        self.sources = {source for member in self.members.values() for source in member.sources}
        self.wake()
        return refused

    async def run(self, drain_s: float) -> None:
        """Until `stop`; then the worker finishes what it has."""
        loop = asyncio.get_running_loop()
        while not self._stopping:
            self._news.clear()
            work: Work = await self._handle.call("work", self._take(), self._now_s(), self._paused())
            self.full = work.full
            self._on_work(work)
            if work.wake_s > self._now_s():
                timer = loop.call_at(min(work.wake_s, self._now_s() + TALLY_EVERY_S), self.wake)
                await self._news.wait()
                timer.cancel()
        self._on_work(await self._handle.call("close", self._take(), self._now_s(), drain_s))

    def _take(self) -> list[Received]:
        received, self._pending, self._pending_bytes = self._pending, [], Counter()
        return received
