"""Trains a job's objective on one node, from its data file to its model file."""

import logging
from functools import partial

from cednode.daemon.journal import Journal
from cednode.daemon.node import Node
from cednode.peer.agent import Agent
from cednode.problems.sources import load_held_out, load_shares
from cednode.results import words
from cednode.results.files import MODEL
from cednode.results.model import save_model
from cednode.results.summary import held_out_scores

log = logging.getLogger(__name__)


async def train(node: Node) -> None:
    job, aside, wanted = node.job, node.worker.run_aside, [node.name]
    spec = job.require_problem()
    (share,) = await aside(partial(load_shares, spec, job.seed, job.graph.nodes, wanted))
    node.bind_data(fingerprint := await aside(share.fingerprint))
    agent = Agent(job, node.name, share, node.restart(fingerprint))
    await node.agree(agent.summarize, then=partial(agent.begin, resumed=node.resumed))
    held_out = await aside(partial(load_held_out, agent.objective, wanted))
    del agent.start  # a whole model, which a daemon has no more use for
    node.worker.predictable = agent.objective.is_predictable
    node.begin(agent.learner)
    for topic, text in words.plan(agent).items():
        log.info("%s: %s", topic, text)

    journal = Journal(node, agent.checked_loss, lambda: agent.objective.quick_loss(agent.x))
    await journal.open()
    while not node.at_end:
        await node.step(partial(agent.gradient, node.ledger.round))
        await journal.note()
    await journal.close()

    await aside(
        lambda: save_model(
            node.folder.path / MODEL, agent.x, agent.objective.export(agent.x), agent.learner.covers
        )
    )
    journal.announce(await aside(partial(held_out_scores, list(held_out.values()), agent.x)))
    await node.finish()
    await journal.settle()
