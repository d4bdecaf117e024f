"""A job at own pace in one process and in virtual time, with the peers that the daemon drives."""

import math
from collections import deque
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from msgspec import UNSET

from cednode.errors import BadInput
from cednode.job.events import Event
from cednode.job.job import MAX_ROUNDS
from cednode.lab.fleet import Fleet, Site
from cednode.methods.steps import Source
from cednode.peer.in_rounds.ledger import Ledger
from cednode.peer.learning.health import checked_norm
from cednode.peer.set_up.trainer import Trainer
from cednode.results.files import HISTORY, MODEL, make_folder
from cednode.results.history import Record, last_recorded, sketch, write_history
from cednode.results.links import LinkRecord, Links, write_links
from cednode.results.model import save_model
from cednode.results.pace import lack_of_say
from cednode.results.summary import NodeResult, Overview, Summary, save_summary, watched_scores
from cednode.vectors import Vector


def start(fleet: Fleet, agent: Trainer, ledger: Ledger | None = None) -> Site:
    def source_at(step: int) -> Source:
        return partial(_gradient, agent, step)

    return fleet.start(agent.node, agent.learner, source_at, ledger)


def simulate_own(
    overview: Overview, out: Path, progress: Callable[[int, float], None], events: Sequence[Event]
) -> Summary:
    job = overview.job
    if job.rounds == MAX_ROUNDS and (job.duration or math.inf) == math.inf and not job.tolerance:
        raise BadInput(f"{job.path}: this run has no end; give a duration, rounds or a tolerance")
    run = _Run(overview, progress, events)
    run.fleet.run()
    results = {}
    for node, site in run.sites.items():
        history, agent, peer = run.histories[node], run.agents[node], site.peer
        if site.model is not None:
            history[-1:] = [*history[-1:] * (history[-1].round < peer.round), run.record(site)]
        make_folder(folder := out / node)
        write_history(folder / HISTORY, history)
        links = {
            name: LinkRecord(weight, pace=peer.pace.edges[name])
            for name, weight in job.graph.neighbors[node].items()
        }
        write_links(folder, Links(links, run.noticed[node] + site.events, job=job.title))
        if (x := site.model) is not None:
            results[node] = NodeResult(x, history[-1], peer.listed_covers)
            save_model(folder / MODEL, x, agent.export(x), peer.listed_covers)
    save_summary(out, summary := overview.evaluate(results))
    return summary


class _Run:
    def __init__(
        self, overview: Overview, progress: Callable[[int, float], None], events: Sequence[Event]
    ) -> None:
        self.fleet = Fleet(overview.job, overview.agreed)
        self.fleet.on_step = self._note_step
        self.agents = {agent.node: agent for agent in overview.agents}
        self._overview, self._progress, self._events = overview, progress, deque(events)
        self.sites = {node: start(self.fleet, agent) for node, agent in self.agents.items()}
        self.histories = {node: [self.record(site)] for node, site in self.sites.items()}
        self.noticed: dict[str, list[tuple[int, str]]] = {node: [] for node in self.sites}
        self._clock = 0
        self._play_events()

    def record(self, site: Site, round: int | None = None) -> Record:
        """Raises Diverged where a daemon would."""
        peer, agent = site.peer, self.agents[site.peer.node]
        steps = peer.pace.steps
        return Record(
            peer.round if round is None else round,
            agent.checked_loss(),
            self.fleet.now if site.model is None else site.ended_at,
            compute_seconds=steps * site.step_seconds,
            wait_seconds=0.0,
            messages=peer.messages_sent,
            payload_bytes=peer.payload_bytes_sent,
            wire_bytes=site.wire_bytes,
            paper_bits=peer.paper_bits_sent,
            sketch=sketch(agent.x),
            figures=watched_scores(self._overview.held_out.get(peer.node), agent.x) or UNSET,
            steps=steps,
            lack_of_say=lack_of_say(peer.round, peer.pace) or UNSET,
        )

    def _note_step(self, site: Site) -> None:
        history, clock = self.histories[site.peer.node], site.peer.round
        if (round := last_recorded(clock)) > history[-1].round:
            history.append(self.record(site, round))
        if clock > self._clock:
            self._clock = clock
            self._progress(clock, history[-1].loss or 0.0)
            if self._events:
                self.fleet.at(self.fleet.now, self._play_events)

    def _play_events(self) -> None:
        """Each takes effect at once, at both ends."""
        fleet, graph = self.fleet, self.fleet.job.graph
        while self._events and self._events[0].round <= self._clock:
            event = self._events.popleft()
            node = event.nodes[0]
            if event.kind == "mend":
                fleet.mend(*event.nodes)
            elif event.kind == "cut":
                fleet.cut(*event.nodes)
                for one, other in (event.nodes, event.nodes[::-1]):
                    fleet.give_up(one, other, "it was cut")
            elif event.kind == "leave" and node in fleet.sites:
                fleet.kill(node)
                for neighbor in graph.neighbors[node]:
                    fleet.give_up(neighbor, node, "it has left")
            elif event.kind != "leave" and self.sites[node].model is None:
                self._bring_back(node, is_blank=event.kind == "replace")

    def _bring_back(self, node: str, is_blank: bool) -> None:
        last = self.sites[node]
        if is_blank:
            self.agents[node] = self.agents[node].afresh(self._overview.start)
        self.noticed[node] += last.events
        ledger = None if is_blank else last.peer.snapshot()[0]
        self.sites[node] = start(self.fleet, self.agents[node], ledger)
        self.sites[node].wire_bytes += last.wire_bytes


def _gradient(agent: Trainer, step: int, x: Vector) -> Vector:
    checked_norm(gradient := agent.gradient(step, x))
    return gradient
