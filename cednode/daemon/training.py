"""Trains a job's objective on one node, from its data file to its model file."""

import logging
from collections.abc import Sequence
from contextlib import nullcontext
from functools import partial

from cednode.compat.readings import load_as_stored
from cednode.daemon import following
from cednode.daemon.memory import return_free_memory
from cednode.daemon.node import Node
from cednode.daemon.run import Run
from cednode.peer.plans.survey import Survey
from cednode.peer.set_up import stages
from cednode.peer.set_up.trainer import ProblemPreparation
from cednode.problems.logs.follower import Follower
from cednode.problems.objective import LocalObjective, Share
from cednode.problems.sources import (
    Spec,
    lack_of_rows,
    load_held_out,
    load_shares,
    warn_of_unequal_nodes,
)
from cednode.results import words
from cednode.results.choice import describe_choice
from cednode.results.summary import held_out_scores

log = logging.getLogger(__name__)


async def train(node: Node) -> None:
    job, peer, aside, wanted = node.job, node.peer, node.worker.run_aside, [node.name]
    share = await aside(partial(_load_share, node))
    return_free_memory()
    follower = share if isinstance(share, Follower) else None
    if follower:
        following.resume(follower, node)
    trainer, driver = await node.set_up(
        ProblemPreparation(job, node.name, share, node.restart),
        packed=partial(following.packed, follower) if follower else dict,
    )
    if lack := lack_of_rows(node.name, share, trainer.objective):
        log.warning("%s", lack)
    held_out = await aside(partial(load_held_out, trainer.objective, wanted, wanted * bool(lack)))
    warn_of_unequal_nodes(trainer.objective)
    if node.name in job.graph.late and not follower:  # a follower shortens its own step
        await aside(partial(_warn_if_steeper, trainer.objective, peer.agreed))
    node.worker.predictable = trainer.objective.is_predictable
    for topic, text in (
        words.plan(trainer) | words.choice(describe_choice(job, peer.agreed))
    ).items():
        log.info("%s: %s", topic, text)

    run = Run(node, trainer, driver, held_out.get(node.name))
    await run.open()
    async with following.following(follower, node, trainer) if follower else nullcontext():
        while not peer.is_at_end:
            await run.step(partial(trainer.gradient, peer.next_batch))
    await run.finish(partial(held_out_scores, list(held_out.values())))


def _load_share(node: Node) -> Share:
    def load(spec: Spec) -> Share:
        return load_shares(spec, node.job.seed, node.job.graph.nodes, [node.name])[0]

    spec, stored = node.job.require_problem(), node.stored_data
    if stored is None:
        return load(spec)
    return load_as_stored(spec, load, lambda share: share.fingerprint() == stored)


def _warn_if_steeper(objective: LocalObjective, agreed: Sequence[bytes]) -> None:
    own, planned = objective.curvature(), stages.result(Survey, agreed).curvature
    if own and planned and (ratio := own.largest / (planned.largest or 1)) > 2:
        log.warning(
            "this node's objective is %.3g times as steep as any that set-up has seen, so the "
            "run's step may be too long for it; if it diverges, give a lower method.lr",
            ratio,
        )
