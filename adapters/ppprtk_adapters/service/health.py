"""Judges each rover and network. Being connected is not enough: its streams must be giving data."""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any, NamedTuple

from ppprtk_adapters.former_names import with_former_names
from ppprtk_adapters.logs import log
from ppprtk_adapters.pipeline.checkpoints import stagger_of
from ppprtk_adapters.pipeline.inputs.inbox import Role
from ppprtk_adapters.pipeline.results.outcomes import Stats, StreamStats
from ppprtk_adapters.publish.publisher import Publisher
from ppprtk_adapters.service.outlets import Outlets
from ppprtk_adapters.streams.address import redact
from ppprtk_adapters.streams.source import Source
from ppprtk_adapters.workers.supervisor import Delay

COMPILING = "it is compiling its kernels, which only the first run does; its data waits"

_MISSED_EPOCHS = 3
_SLOW_LIMITS_S: dict[str, float] = {Role.NAV: 3 * 3600.0, Role.MET: 3600.0}
_redacted = lru_cache(maxsize=2**14)(redact)  # each second, for every stream


@with_former_names
def member_health(
    stats: Stats,
    sources: Mapping[str, Source],
    publisher: Publisher | None,
    dropped: int,
    now_s: float,
    stale_after_s: float,
    delay: Delay | None = None,
) -> dict[str, Any]:
    """Build a member's message for the health topic, all but its time.

    `dropped` counts its messages that a full spool has lost. During a `delay` of its worker the statistics are old, so
    a stream whose bytes are coming is not blamed.
    """
    inputs = [_input_health(each, sources.get(each.source), now_s, stale_after_s) for each in stats.streams]
    problems = [stats.error] if stats.error else []
    if delay is not None:
        excused = [
            health
            for stream, health in zip(stats.streams, inputs, strict=True)
            if health["stale"] and _is_only_unread(stream, sources.get(stream.source), delay, stale_after_s)
        ]
        for health in excused:
            health["stale"] = False
        if delay.compiling:
            problems.append(COMPILING)
        elif excused or delay.seconds > stale_after_s:
            problems.append(f"its worker is behind, after being busy for {delay.seconds:.0f} s; its data waits")
    if stats.state == "starting":
        problems.append("it is starting")
    if stats.state == "running":
        stale = [each for each in inputs if each["stale"]]
        if stats.kind == "network" and any(each["role"] == Role.BASE and not each["stale"] for each in inputs):
            stale = [each for each in stale if each["role"] != Role.BASE]  # it is built to lose stations
        problems += map(_staleness, stale)
    if publisher is not None and not publisher.connected:
        problems.append(f"the broker {publisher.broker.label} is away: {publisher.error or 'connecting'}")
    latest = stats.latest.message if stats.latest else None
    return {
        "schema": 1,
        "name": stats.name,
        "kind": stats.kind,
        "state": stats.state,
        "healthy": not problems,
        "problems": problems,
        "status": latest and latest["status"],
        "reason": latest and latest["reason"],
        "inputs": inputs,
        "epochs": dict(stats.statuses),
        "rejections": dict(stats.rejections),
        "shed": stats.shed,
        "restarts": stats.restarts,
        "dropped": dropped,
        **({"frame": stats.latest.frame, "base": stats.latest.base} if stats.latest else {}),
        **({"network": stats.network} if stats.network else {}),
    }


def _input_health(stream: StreamStats, source: Source | None, now_s: float, stale_after_s: float) -> dict[str, Any]:
    age_s = None if stream.heard_s is None else round(now_s - stream.heard_s, 1)
    if stream.role in _SLOW_LIMITS_S:
        silent_s = age_s if age_s is not None else source.silent_s if source else 0.0
        stale = silent_s > _SLOW_LIMITS_S[stream.role] or bool(source and source.error)
    else:
        stale = age_s is None or age_s > max(stale_after_s, _MISSED_EPOCHS * stream.interval_s)
    return {
        "role": stream.role,
        "source": _redacted(stream.source),
        "age_s": age_s,
        "stale": stale,
        "connection": source and source.state,
        "error": source and source.error,
        "diagnosis": stream.diagnosis,
        "discarded": stream.discarded,
    }


def _is_only_unread(stream: StreamStats, source: Source | None, delay: Delay, stale_after_s: float) -> bool:
    if stream.diagnosis or (source is not None and source.error):
        return False
    return stream.source in delay.unread or bool(source and source.received_bytes and source.silent_s < stale_after_s)


def _staleness(stream: dict[str, Any]) -> str:
    if stream["diagnosis"] and not stream["error"]:
        return _diagnosis(stream)
    silence = "has given no data yet" if stream["age_s"] is None else f"has given no data for {stream['age_s']:.0f} s"
    return f"the {stream['role']} {stream['source']} {silence}" + (f": {stream['error']}" if stream["error"] else "")


def _diagnosis(stream: dict[str, Any]) -> str:
    return f"the {stream['role']} {stream['source']} {stream['diagnosis']}"


class _Gist(NamedTuple):
    """Those parts of a health message whose change is news."""

    healthy: bool
    state: str
    stale: list[bool]
    diagnoses: list[str]
    compiling: bool


class HealthReporter:
    """Publishes each member's health at intervals and at once when it changes, and logs the changes."""

    def __init__(self, outlets: Outlets, every_s: float) -> None:
        self._outlets, self._every_s = outlets, every_s
        self._published: dict[str, tuple[_Gist, float]] = {}  # by member, with when

    def report(self, bodies: list[dict[str, Any]], now_s: float, *, final: bool = False) -> None:
        """Take the health of all members. The `final` one is published in any case, and not logged."""
        earlier, self._published = self._published, {}
        for body in bodies:
            inputs = body["inputs"]
            stale, diagnoses = [each["stale"] for each in inputs], [_diagnosis(i) for i in inputs if i["diagnosis"]]
            gist = _Gist(body["healthy"], body["state"], stale, diagnoses, COMPILING in body["problems"])
            before, when_s = earlier.get(body["name"], (None, now_s))
            if final or gist != before or now_s - when_s >= self._every_s:
                # Members that change together, as at the start, must not go on publishing in the same second.
                when_s = now_s - (gist != before) * self._every_s * stagger_of(body["name"])
                self._outlets.health(body)
            self._published[body["name"]] = gist, when_s
            if not final and gist != before:
                _log_change(body, gist, before)


def _log_change(body: dict[str, Any], gist: _Gist, before: _Gist | None) -> None:
    diagnoses = [text for text in gist.diagnoses if before is None or text not in before.diagnoses]
    for text in diagnoses:
        log().warning(text, name=body["name"])
    if before is not None and gist.healthy != before.healthy and not diagnoses:
        write = log().info if gist.healthy or gist.compiling else log().warning
        write("; ".join(body["problems"]) or "healthy", name=body["name"])
