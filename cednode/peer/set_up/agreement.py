"""Set-up: in each stage, summaries are merged up a spanning tree and the result comes back down.

An edge carries one summary each way, however many nodes there are. Every frame may be repeated, so
a new stream starts over, and a node that has a result gives it to a tree neighbor that lost it.
"""

from collections.abc import Callable

from cednode.errors import Malformed
from cednode.graph import Graph
from cednode.peer.actions import Measure, Merge, Script, Send, Summarize, wait_for
from cednode.peer.plans.survey import Survey
from cednode.peer.set_up.stages import STAGES, is_timing_next
from cednode.peer.streams.frames import Agreed, Summary


class Agreement:
    def __init__(
        self, graph: Graph, node: str, agreed: list[bytes], check: Callable[[int, bytes], None]
    ) -> None:
        self.agreed = agreed
        self._check = check
        self._parent = graph.parents.get(node)
        # Of a late node, which has no summary to give
        self._informants = list(graph.neighbors[node]) if node in graph.late else []
        self._children = graph.children(node)
        self._from_children: dict[str, bytes] = {}
        self._report: bytes | None = None
        self._report_sent = False
        self._stages_at: dict[str, int] = {}  # the results that each neighbor holds
        self._told: set[str] = set()
        self._is_late = False

    def connect(self, neighbor: str, stages: int, complete: bool, is_late: bool = False) -> None:
        """Once set-up is `complete`, any neighbor is told: it may have lost its disk.

        So is any if this node `is_late`, and takes the results from a neighbor that has them all.
        """
        self._stages_at[neighbor] = stages
        self._is_late |= is_late
        self._told.discard(neighbor)
        if neighbor == self._parent or neighbor in self._children or complete:
            self._told.add(neighbor)
        if neighbor == self._parent:
            self._report_sent = False

    @property
    def have_all_started(self) -> bool:
        """Whether some node knows the survey, to which each has brought its starting model."""
        return max([len(self.agreed), *self._stages_at.values()]) > STAGES.index(Survey)

    def tell(self, neighbor: str) -> None:
        self._told.add(neighbor)

    def complete(self, stages: int) -> Script:
        """Runs the stages that are still open. A neighbor may supply a result at any moment."""
        if self._informants:
            yield from wait_for(lambda: self._informants if len(self.agreed) < stages else [])
        while (stage := len(self.agreed)) < stages:

            def awaited(stage: int = stage) -> list[str]:
                return self.awaited() if len(self.agreed) == stage else []

            own = yield Measure() if is_timing_next(self.agreed) else Summarize(self.agreed[:stage])
            yield from wait_for(awaited)
            if len(self.agreed) == stage:
                self.report(stage, (yield Merge(stage, [own, *(self.children_summaries() or [])])))
                yield Send()
                yield from wait_for(awaited)

    def awaited(self) -> list[str]:
        if self._report is None:
            return self._informants or [
                child for child in self._children if child not in self._from_children
            ]
        return [self._parent] if self._parent else []

    def children_summaries(self) -> list[bytes] | None:
        """For the open stage, in a fixed order, once all are in."""
        if len(self._from_children) < len(self._children):
            return None
        return [self._from_children[child] for child in self._children]

    def report(self, stage: int, summary: bytes) -> None:
        """Takes the merger of this node's summary and its children's."""
        if stage < len(self.agreed):
            return
        if self._parent is None:
            self._conclude(summary)
        else:
            self._report = summary

    def next_frame(self, neighbor: str) -> Agreed | Summary | None:
        stage = self._stages_at.get(neighbor) if self._is_late or neighbor in self._told else None
        if stage is not None and stage < len(self.agreed):
            self._stages_at[neighbor] += 1
            return Agreed(stage, self.agreed[stage])
        if neighbor == self._parent and self._report is not None and not self._report_sent:
            self._report_sent = True
            return Summary(len(self.agreed), self._report)
        return None

    def receive(self, neighbor: str, frame: Agreed | Summary) -> None:
        from_stranger = isinstance(frame, Summary) and neighbor not in self._children
        if from_stranger or frame.stage > len(self.agreed):
            raise Malformed(f"set-up stage {frame.stage} arrived out of turn")
        if frame.stage == len(self.agreed):
            self._check(frame.stage, frame.body)
            if isinstance(frame, Agreed):
                self._conclude(frame.body)
            else:
                self._from_children[neighbor] = frame.body
        if isinstance(frame, Agreed) and neighbor in self._stages_at:
            self._stages_at[neighbor] = max(self._stages_at[neighbor], frame.stage + 1)

    def _conclude(self, result: bytes) -> None:
        self.agreed.append(result)
        self._from_children.clear()
        self._report, self._report_sent = None, False
