"""Trains a job's objective on one node, from its data file to its model file."""

import logging
from functools import partial

from cednode.daemon.node import Node
from cednode.daemon.run import Run
from cednode.job.rewrite import describe_choice
from cednode.peer.trainer import ProblemPreparation
from cednode.problems.sources import load_held_out, load_shares
from cednode.results import words
from cednode.results.summary import held_out_scores

log = logging.getLogger(__name__)


async def train(node: Node) -> None:
    job, peer, aside, wanted = node.job, node.peer, node.worker.run_aside, [node.name]
    spec = job.require_problem()
    (share,) = await aside(partial(load_shares, spec, job.seed, job.graph.nodes, wanted))
    trainer, driver = await node.set_up(ProblemPreparation(job, node.name, share, node.restart))
    held_out = await aside(partial(load_held_out, trainer.objective, wanted))
    node.worker.predictable = trainer.objective.is_predictable
    for topic, text in (
        words.plan(trainer) | words.choice(describe_choice(job, trainer.job))
    ).items():
        log.info("%s: %s", topic, text)

    run = Run(node, trainer, driver)
    await run.open()
    while not peer.is_at_end:
        await run.step(partial(trainer.gradient, run.steps))
    await run.finish(partial(held_out_scores, list(held_out.values())))
