"""Refuses files that do not cover the rover's time, and names both spans.

A file is read a second time only when its beginning does not show that all is well.
"""

from collections.abc import Iterator

from ppprtk.errors import InputError
from ppprtk.gnss.epoch import Epoch
from ppprtk.gnss.time import GpsTime
from ppprtk_adapters.config.tables import Inputs, RoverConfig
from ppprtk_adapters.pipeline.context import Context
from ppprtk_adapters.pipeline.files import is_pipe, is_stream, read_items
from ppprtk_adapters.pipeline.inbox import Role
from ppprtk_adapters.pipeline.window import Window, rough_start

Span = tuple[GpsTime, GpsTime]

_EPHEMERIS_REACH_S = 4 * 3600.0
_CORRECTION_REACH_S = 30.0
_PROMPT_S = 60.0


def check_coverage(config: RoverConfig, context: Context, first: GpsTime) -> None:
    """`first` is the first epoch that will be solved."""
    observed: Span | None = None
    for label, span, reach_s in _doubtful(config, context, first):
        if observed is None and _can_reread(config.rover):
            observed = span_of("rover", config.rover, config, Window(config))
        if span[1] + reach_s < first or (observed is not None and observed[1] + reach_s < span[0]):
            when = f"from {span_text(observed)}" if observed else f"from {first}"
            raise InputError(f"{label} {span_text(span)}, but the rover was observed {when}")


def no_epochs_cause(config: RoverConfig) -> str:
    span = span_of("rover", config.rover, config) if _can_reread(config.rover) else None
    if span is None:
        return f"{config.rover}: it gave no observations" + (" in that time" if config.start or config.end else "")
    start, end = (moment.isoformat() if moment else "any time" for moment in (config.start, config.end))
    return f"{config.rover}: the rover was observed from {span_text(span)}, but the run is from {start} to {end}"


def span_of(key: str, source: str, member: Inputs, window: Window | None = None) -> Span | None:
    first = last = None
    for item in read_items(key, source, rough_start(member), lambda _: None):
        time = getattr(item, "time", None)
        if not isinstance(time, GpsTime) or isinstance(item, Epoch) == (key == Role.SSR):
            continue
        if window is None or not (window.is_early(time) or window.is_over(time)):
            first, last = min(first or time, time), max(last or time, time)
    return None if first is None or last is None else (first, last)


def span_text(span: Span) -> str:
    first, last = (str(time + 0.5)[:19] for time in span)
    return f"{first} to {last}"


def _doubtful(config: RoverConfig, context: Context, first: GpsTime) -> Iterator[tuple[str, Span, float]]:
    spans = list(context.product_spans)
    if not context.may_learn_ephemerides and (span := context.broadcast.span()):
        spans.append((f"{', '.join(config.nav)}: the ephemerides cover", span, _EPHEMERIS_REACH_S))
    yield from (each for each in spans if not each[1][0] + -each[2] <= first <= each[1][1] + each[2])
    for inbox in context.timed:
        if inbox.pushed or inbox.role is Role.CORRECTIONS or not _can_reread(inbox.source):
            continue
        for entry in inbox.take_until(first):
            context.absorb(entry)
        following = inbox.peek()
        if following is None or following.time - first > _PROMPT_S:
            if (span := span_of(inbox.role, inbox.source, config)) is None:
                raise InputError(f"{inbox.source}: it holds no {'observations' if inbox.role is Role.BASE else 'SSR'}")
            what = "the base was observed from" if inbox.role is Role.BASE else "the corrections cover"
            yield f"{inbox.source}: {what}", span, _CORRECTION_REACH_S


def _can_reread(source: str) -> bool:
    return not (is_stream(source) or is_pipe(source))
