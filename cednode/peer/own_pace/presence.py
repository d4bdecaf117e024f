"""What all connected nodes know of each other: the edges in use, and who is within the tolerance.

Each node issues a report when its own part changes, and the newest of each spreads along the edges.
So it costs nothing while nothing changes, however large the fleet.
"""

from collections.abc import Sequence
from typing import Annotated

import msgspec

from cednode.errors import Malformed
from cednode.graph import Graph
from cednode.peer.roster import Roster


class Report(msgspec.Struct, frozen=True, array_like=True):
    version: Annotated[int, msgspec.Meta(ge=0, le=2**62)]
    dropped: tuple[str, ...]  # its neighbors whose edges are not in use
    is_content: bool = False


_DECODER = msgspec.msgpack.Decoder(dict[str, Report])


class Presence:
    def __init__(self, roster: Roster, node: str) -> None:
        self._roster, self._node = roster, node
        self._reports: dict[str, Report] = {}
        self._untold: dict[str, set[str]] = {}  # by connected neighbor
        self.covers: Sequence[str] = roster.members
        if self._graph.late or roster.revoked:
            self.follow_roster()

    @property
    def _graph(self) -> Graph:
        return self._roster.topology.graph

    def follow_roster(self) -> None:
        self.covers = self._reached()

    def report_of(self, node: str) -> Report:
        if report := self._reports.get(node):
            return report
        first = self._graph.first_neighbors(node)
        return Report(0, tuple(name for name in self._graph.neighbors[node] if name not in first))

    @property
    def is_content(self) -> bool:
        return self._node in self._reports and self._reports[self._node].is_content

    def issue(self, dropped: tuple[str, ...], is_content: bool) -> None:
        last = self.report_of(self._node)
        if (dropped, is_content) != (last.dropped, last.is_content):
            self._keep(self._node, Report(last.version + 1, dropped, is_content))

    @property
    def are_all_content(self) -> bool:
        reports = self._reports
        return all(node in reports and reports[node].is_content for node in self.covers)

    def connect(self, neighbor: str) -> None:
        self._untold[neighbor] = set(self._reports)

    def disconnect(self, neighbor: str) -> None:
        self._untold.pop(neighbor, None)

    def has_news_for(self, neighbor: str) -> bool:
        return bool(self._untold[neighbor])

    def tell(self, neighbor: str) -> bytes:
        news, self._untold[neighbor] = sorted(self._untold[neighbor]), set()
        return msgspec.msgpack.encode({node: self._reports[node] for node in news}) if news else b""

    def hear(self, neighbor: str, body: bytes) -> None:
        try:
            reports = _DECODER.decode(body) if body else {}
        except (msgspec.DecodeError, UnicodeError) as error:
            raise Malformed(f"its reports cannot be read: {error}") from None
        if not all(node in self._graph.rank for node in reports):
            raise Malformed("it reports on a node that the graph does not have")
        for node, report in reports.items():
            known = self.report_of(node)
            if node != self._node and report.version > known.version:
                self._keep(node, report)
                self._untold[neighbor].discard(node)
            elif node == self._node and report.version >= known.version and report != known:
                # It is from before a crash.
                self._keep(node, Report(report.version + 1, known.dropped, known.is_content))

    def _keep(self, node: str, report: Report) -> None:
        has_changed = report.dropped != self.report_of(node).dropped
        self._reports[node] = report
        if has_changed:
            self.covers = self._reached()
        for untold in self._untold.values():
            untold.add(node)

    def _reached(self) -> list[str]:
        reached, seen = [self._node], {self._node}
        for node in reached:
            for name in self._graph.neighbors[node].keys() - seen - {*self.report_of(node).dropped}:
                if node not in self.report_of(name).dropped and name not in self._roster.revoked:
                    reached.append(name)
                    seen.add(name)
        return sorted(reached, key=self._graph.rank.__getitem__)
