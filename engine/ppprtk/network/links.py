"""The arcs of phase between stations and satellites, and the S-basis that makes their ambiguities whole.

On each carrier the arcs form a graph. Its nodes are the satellites, each with a phase bias, and the stations' signals,
each with a free offset. Only sums round its loops can be whole numbers. An arc that
joins two parts of the graph therefore gives its ambiguity up to the biases; one that closes a loop keeps it, as a
double difference, until that is fixed. Either way the arc is then tied, and has no state. No station is the datum for
long: once a loop is tied, any arc of it may end and the satellites' biases stay what they were.
"""

from collections import Counter, defaultdict
from collections.abc import Collection, Hashable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

Source = tuple[int, int]  # a satellite and its carrier


class Arc(NamedTuple):
    place: int  # of the station
    satellite: int
    carrier: int

    @property
    def source(self) -> Source:
        return self.satellite, self.carrier


@dataclass(slots=True)
class Link:
    signal: int
    since_s: float  # what the receiver's locks said when it began
    seen_s: float
    cycles: int = 0  # taken from the phase. Until the link is tied, a state holds the rest of its ambiguity
    tied: bool = False
    misfit_since_s: float | None = None  # since when its ambiguity has been precise and not whole


Links = dict[Arc, Link]


class Shift(NamedTuple):
    """An S-transformation: the ambiguity of `arc` moves into the biases of one part of the graph."""

    arc: Arc
    sources: list[Source]  # their biases gain `sign` times that ambiguity
    sign: int
    floats: list[tuple[Arc, int]]  # the ambiguities that cross into the part, and how many times it each gains


class _Parts:
    """The connected parts of a graph."""

    def __init__(self, links: Links, arcs: Iterable[Arc]) -> None:
        self._links = links
        self._part: dict[Hashable, set[Hashable]] = {}
        for arc in arcs:
            self.join(*self.ends(arc))

    def ends(self, arc: Arc) -> tuple[set[Hashable], set[Hashable]]:
        """The parts of the arc's satellite and of its station. A station's node is a negative number."""
        return self.of(arc.source), self.of(~(self._links[arc].signal << 8 | arc.place))

    def of(self, node: Hashable) -> set[Hashable]:
        return self._part.get(node) or self._part.setdefault(node, {node})

    def join(self, one: set[Hashable], other: set[Hashable]) -> None:
        if one is not other:
            small, large = sorted((one, other), key=len)
            large |= small
            self._part.update(dict.fromkeys(small, large))


def _sources(part: set[Hashable]) -> list[Source]:
    return [node for node in part if isinstance(node, tuple)]


def choose_basis(links: Links, candidates: list[Arc]) -> list[Shift]:
    """Which of these float arcs to tie as a datum, taking them in order. Each moves the part with fewer satellites."""
    parts = _Parts(links, (arc for arc, link in links.items() if link.tied))
    floats: defaultdict[int, set[Arc]] = defaultdict(set)
    for arc, link in links.items():
        if not link.tied:
            floats[arc.carrier].add(arc)
    shifts = []
    for arc in candidates:
        of_satellite, of_station = parts.ends(arc)
        if of_satellite is of_station:
            continue
        sign = 1 if len(_sources(of_satellite)) <= len(_sources(of_station)) else -1
        moved = of_satellite if sign > 0 else of_station
        crossings = (
            (other, (ends[1] is moved) - (ends[0] is moved))
            for other in floats[arc.carrier]
            for ends in [parts.ends(other)]
        )
        shifts.append(Shift(arc, _sources(moved), sign, [(other, sign * way) for other, way in crossings if way]))
        floats[arc.carrier].remove(arc)
        parts.join(of_satellite, of_station)
    return shifts


class Datums:
    """What users must know of the S-basis: which biases belong together, and when each last jumped."""

    def __init__(self) -> None:
        self._known: dict[Source, tuple[int, int]] = {}

    def forget(self, sources: Iterable[Source]) -> None:
        for source in sources:
            self._known.pop(source, None)

    def update(self, links: Links, live: Collection[Arc], now_ms: int) -> dict[Source, tuple[int, int]]:
        """The datum and the time of the last jump, for each source of these tied arcs."""
        parts = _Parts(links, live)
        distinct = {id(part): part for part in (parts.of(arc.source) for arc in live)}
        lasting = {arc.source for arc, link in links.items() if link.tied}
        self.forget([source for source in self._known if source not in lasting])
        taken: set[tuple[int, int]] = set()
        current = {}
        for sources in sorted(
            (sorted(_sources(part)) for part in distinct.values()), key=lambda each: (-len(each), each)
        ):
            carrier = sources[0][1]
            votes = Counter(self._known[source][0] for source in sources if source in self._known)
            wanted = [datum for datum, _ in votes.most_common()] + list(range(len(distinct)))
            datum = next(each for each in wanted if (carrier, each) not in taken)
            taken.add((carrier, datum))
            for source in sources:
                was, since_ms = self._known.get(source, (-1, now_ms))
                current[source] = datum, since_ms if was == datum else now_ms
        self._known |= current
        return current
