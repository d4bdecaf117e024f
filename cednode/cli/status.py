import asyncio
import json
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

import click

from cednode.cli.display import show_table
from cednode.cli.options import job_argument, json_option, port_option, timeout_option
from cednode.daemon.watching.status import Inquiry, Replies
from cednode.errors import PeerLost, listing
from cednode.job import Job, load_job
from cednode.job.job import MAX_ROUNDS
from cednode.results import words
from cednode.results.budgets import describe_rest
from cednode.results.figures import Figures
from cednode.results.links import bottleneck, is_one_part
from cednode.results.pace import SUGGESTION, say_warning
from cednode.wire.node_pb2 import NeighborStatus, StatusReply


@click.command("status")
@job_argument
@click.option("--node", "nodes", multiple=True, metavar="ID", help="Ask only this node.")
@timeout_option
@port_option
@json_option
def command(
    job_file: Path, nodes: tuple[str, ...], timeout: float, port: int | None, as_json: bool
) -> None:
    """Ask the running nodes who waits for whom.

    Exits with 4 if no node answers.
    """
    job = load_job(job_file).on_ports_from(port)
    inquiry = Inquiry(job, timeout)
    replies, roster = asyncio.run(_ask(inquiry, nodes)), inquiry.roster
    if as_json:
        click.echo(json.dumps({node: _as_json(reply) for node, reply in replies.items()}, indent=2))
    else:
        header = [
            "node",
            "phase",
            "round",
            "loss",
            "version",
            "waits for",
            "neighbors (round trip)",
        ]
        late = roster.topology.graph.late
        show_table([header, *(_row(node, reply, late) for node, reply in replies.items())])
        if invited := [node for node in roster.members if roster.is_invited(node)]:
            click.echo(f"invited: {listing(invited, 20)}")
        if roster.revoked:
            click.echo(f"revoked: {listing(roster.revoked, 20)}")
        answers = {node: reply for node, reply in replies.items() if not isinstance(reply, str)}
        for node, reply in answers.items():
            if reply.HasField("steps"):
                click.echo(f"{node}: {_script(reply)}")
            elif reply.figures:
                click.echo(f"{node}: {words.figures(reply.figures)}")
        for part in dict.fromkeys(tuple(reply.covers) for reply in answers.values()):
            if len(part) < len(roster.members):
                holders = listing(
                    node for node, reply in answers.items() if tuple(reply.covers) == part
                )
                click.echo(f"the model at {holders} covers {words.coverage(part, roster.members)}")
        if paced := {node: r for node, r in answers.items() if r.HasField("own_steps")}:
            _show_pace(paced)
        elif any(reply.round for reply in answers.values()):
            click.echo(f"bottleneck: {(found := _bottleneck(job, answers))}")
            if is_one_part(found) and len(answers) > 1:
                click.echo(SUGGESTION)
    if all(isinstance(reply, str) for reply in replies.values()):
        raise PeerLost(f"no answer from {listing(replies)}")


async def _ask(inquiry: Inquiry, nodes: Sequence[str]) -> Replies:
    roster = inquiry.roster
    if not nodes:
        return await inquiry.ask_all()
    if any(node not in roster.members for node in nodes):  # it may have been invited
        await inquiry.ask_all()
    for node in nodes:
        roster.topology.host(node)
    return await inquiry.ask(nodes)


def _show_pace(answers: Mapping[str, StatusReply]) -> None:
    rows = [["node", "steps", "a second", "sends to", "rate", "a message", "disagreement"]]
    for node, reply in answers.items():
        own = [node, f"{reply.own_steps:,}", words.count(reply.steps_per_second)]
        for edge in reply.neighbors:
            rate, length = words.size(edge.sent_bytes_per_second), words.size(edge.message_bytes)
            rows.append([*own, edge.node, f"{rate}/s", length, f"{edge.disagreement:.1e}"])
            own = ["", "", ""]
        rows += [[*own, "", "", "", ""]] * (not reply.neighbors)
    click.echo()
    show_table(rows)
    for line in describe_rest(answers):
        click.echo(line)
    if warning := say_warning({node: reply.lack_of_say for node, reply in answers.items()}):
        click.echo(f"warning: {warning}")


def _bottleneck(job: Job, answers: Mapping[str, StatusReply]) -> str:
    down = {
        n.node: None
        for r in answers.values()
        for n in r.neighbors
        if not n.connected and (n.awaited or (r.phase == "training" and not n.dropped))
    }
    if down:
        return f"no answer from {listing(down)}"
    # A node of an older release has only its total.
    work = {
        node: r.round_compute_seconds or r.compute_seconds / r.round
        for node, r in answers.items()
        if r.round
    }
    waits = {
        n: r.round_wait_seconds for n, r in answers.items() if r.HasField("round_wait_seconds")
    }
    rtts = {
        (node, n.node): n.rtt_seconds
        for node, r in answers.items()
        for n in r.neighbors
        if n.rtt_seconds and n.connected
    }
    return bottleneck(work, rtts, [e for e in rtts if job.topology.is_loopback(*e)], waits)


def _as_json(reply: StatusReply | str) -> dict[str, object]:
    if isinstance(reply, str):
        return {"error": reply}
    return _fields(reply) | {
        "version": reply.version or None,
        "covers": list(reply.covers),
        "figures": dict(reply.figures),
        "neighbors": [_fields(neighbor) for neighbor in reply.neighbors],
        "statements": [json.loads(each.body) for each in reply.statements],
    }


def _fields(message: StatusReply | NeighborStatus) -> dict[str, object]:
    # Protobuf's own JSON would turn 64-bit counts into strings.
    return {
        field.name: getattr(message, field.name)
        for field in message.DESCRIPTOR.fields
        if not field.has_presence or message.HasField(field.name)
    }


def _row(node: str, reply: StatusReply | str, late: Collection[str]) -> list[str]:
    if isinstance(reply, str):
        return [node, "down", "", "", "", "", reply]
    return [
        node,
        reply.phase,
        f"{reply.round:,}" + (f"/{reply.rounds:,}" if reply.rounds < MAX_ROUNDS else ""),
        f"{reply.loss:.5g}" if reply.HasField("loss") else "",
        reply.version or "before 0.2.0",
        listing((n.node for n in reply.neighbors if n.awaited), most=4),
        listing(
            (_neighbor(n, late) for n in sorted(reply.neighbors, key=lambda n: n.connected)), most=4
        ),
    ]


def _script(reply: StatusReply) -> str:
    share = reply.share_done if reply.HasField("share_done") else None
    averaged = reply.share_averaged if reply.HasField("share_averaged") else None
    script = Figures(None, share, dict(sorted(reply.figures.items())), averaged)
    return words.progress(reply.steps, MAX_ROUNDS, None, "step", script)


def _neighbor(neighbor: NeighborStatus, late: Collection[str]) -> str:
    if neighbor.node in late and neighbor.dropped and not neighbor.received_bytes:
        return f"{neighbor.node} (not there yet)"
    if neighbor.dropped:
        return f"{neighbor.node} (dropped)"
    if not neighbor.connected:
        return f"{neighbor.node} (down {neighbor.unreachable_seconds:.0f} s)"
    measured = neighbor.HasField("rtt_seconds")
    return f"{neighbor.node} ({1000 * neighbor.rtt_seconds:.1f} ms)" if measured else neighbor.node
