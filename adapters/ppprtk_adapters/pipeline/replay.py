"""Runs a pipeline on files, with no event loop."""

import math
import time as clock
from collections.abc import Iterator

from ppprtk_adapters.pipeline.outcomes import Outcome
from ppprtk_adapters.pipeline.pipeline import Pipeline


def replay(pipeline: Pipeline) -> Iterator[Outcome]:
    while pipeline.running:
        yield from pipeline.step(clock.monotonic())
        if 0 < (pause_s := pipeline.wake_s - clock.monotonic()) < math.inf:
            clock.sleep(pause_s)
