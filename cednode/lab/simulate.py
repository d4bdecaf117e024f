"""A whole job in one process, with the learners that the daemon drives, and so the same bits."""

import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from cednode.errors import BadInput, Diverged
from cednode.lab.clock import predict_seconds
from cednode.peer.agent import Agent, explain_divergence
from cednode.peer.framing import message_wire_length
from cednode.results.files import CHECKPOINT, HISTORY, MODEL, make_folder
from cednode.results.history import Record, is_recorded, sketch, write_history
from cednode.results.links import LinkRecord, write_links
from cednode.results.model import save_model
from cednode.results.summary import Overview, Summary, save_summary


class Simulation:
    def __init__(self, agents: Sequence[Agent]) -> None:
        self.agents = agents
        self.round = 0
        graph = agents[0].job.graph
        self._sources = [
            [graph.rank[name] for name in (node, *graph.neighbors[node])] for node in graph.nodes
        ]
        self._started = time.monotonic()
        self._edge_wire_bytes = 0

    @property
    def at_end(self) -> bool:
        first = self.agents[0]
        return self.round >= first.job.rounds or first.learner.converged

    def step(self) -> None:
        messages = []
        with np.errstate(all="ignore"):  # overflow is reported as divergence
            for agent in self.agents:
                try:
                    payload = agent.learner.propose(self.round, partial(agent.gradient, self.round))
                except Diverged as error:
                    raise explain_divergence(error, agent.node, self.round, agent.learner) from None
                messages.append(agent.learner.decode(payload))
            for agent, sources in zip(self.agents, self._sources, strict=True):
                agent.learner.absorb(self.round, [messages[rank] for rank in sources])
        self._edge_wire_bytes += message_wire_length(self.round, payload)
        self.round += 1

    def records(self) -> list[Record]:
        """One for each node. Raises Diverged where a daemon would."""
        seconds = time.monotonic() - self._started
        records = []
        for agent, sources in zip(self.agents, self._sources, strict=True):
            try:
                with np.errstate(all="ignore"):
                    loss = agent.checked_loss()
            except Diverged as error:
                raise explain_divergence(error, agent.node, self.round, agent.learner) from None
            degree, learner = len(sources) - 1, agent.learner
            records.append(
                Record(
                    self.round,
                    loss,
                    seconds,
                    compute_seconds=seconds / len(self.agents),
                    wait_seconds=0.0,
                    payload_bytes=self.round * degree * learner.payload_bytes,
                    wire_bytes=degree * self._edge_wire_bytes,
                    paper_bits=self.round * learner.paper_bits,
                    sketch=sketch(agent.x),
                )
            )
        return records


def simulate(overview: Overview, out: Path, progress: Callable[[int, float], None]) -> Summary:
    """Writes nothing until the last round is done."""
    job, agents = overview.job, overview.agents
    for agent in agents:
        if (out / agent.node / CHECKPOINT).exists():
            raise BadInput(f"{out} holds the state of a real run; simulate into another folder")
    make_folder(out)

    simulation = Simulation(agents)
    rows = [simulation.records()]
    while not simulation.at_end:
        simulation.step()
        if is_recorded(simulation.round) or simulation.at_end:
            rows.append(simulation.records())
        progress(simulation.round, sum(record.loss or 0 for record in rows[-1]) / len(agents))

    for agent, history in zip(agents, zip(*rows, strict=True), strict=True):
        make_folder(out / agent.node)
        write_history(out / agent.node / HISTORY, list(history))
        weights = job.graph.neighbors[agent.node]
        write_links(out / agent.node, {name: LinkRecord(w) for name, w in weights.items()})
        save_model(out / agent.node / MODEL, agent.x, agent.objective.export(agent.x))
    summary = overview.summarize([agent.x for agent in agents], rows[-1])
    if job.topology.is_emulated:
        last, message = rows[-1][0], bytes(agents[0].learner.payload_bytes)
        wire_bytes, compute = (
            message_wire_length(last.round, message),
            last.compute_seconds / last.round,
        )
        summary["predicted_seconds"] = predict_seconds(
            job.topology, last.round, wire_bytes, compute
        )
    save_summary(out, summary)
    return summary
