"""links.json: what a node has measured of its edges, and the bottleneck that follows from that."""

from collections.abc import Collection, Mapping
from pathlib import Path

import msgspec

from cednode.errors import BadInput
from cednode.graph import Edge, undirected
from cednode.results.files import LINKS, write_json

FORMAT_VERSION = 1
_STANDS_OUT = 1.5  # times the median


class LinkRecord(msgspec.Struct, frozen=True):
    weight: float
    wait_seconds: float = 0.0
    rtt_seconds: float | None = None
    is_loopback: bool = False


class Links(msgspec.Struct):
    links: dict[str, LinkRecord]
    events: list[tuple[int, str]] = []  # edges dropped and joined, each with its round
    version: int = FORMAT_VERSION
    job: str = ""  # its title


def write_links(folder: Path, links: Links) -> None:
    write_json(folder / LINKS, links)


def read_links(folder: Path) -> Links:
    try:
        return msgspec.json.decode((folder / LINKS).read_bytes(), type=Links)
    except FileNotFoundError:
        return Links({})
    except (OSError, msgspec.DecodeError, UnicodeError) as error:
        raise BadInput(f"{folder / LINKS}: cannot be read: {error}") from None


def bottleneck(
    compute: Mapping[str, float],
    rtts: Mapping[tuple[str, str], float],
    loopback: Collection[Edge] = (),
) -> str:
    """Takes each node's seconds of work a round, and round-trip times by the two ends.

    A round lasts as long as the slowest node's work, or as the slowest edge's one-way delay plus
    the mean work of its ends, whichever is more. Waits cannot tell: all nodes end up waiting.
    """
    if not compute:
        return "not known yet"
    by_edge: dict[tuple[str, str], float] = {}
    for (a, b), rtt in rtts.items():
        edge = undirected(a, b)
        by_edge[edge] = min(rtt, by_edge.get(edge, rtt))  # a busy end only ever adds to it
    paces = {
        e: (rtt + compute.get(e[0], 0) + compute.get(e[1], 0)) / 2 for e, rtt in by_edge.items()
    }
    node = max(compute, key=compute.__getitem__)
    if paces and paces[edge := max(paces, key=paces.__getitem__)] > compute[node]:
        if edge in loopback or edge[::-1] in loopback:  # its round trips are waits for a core
            return (
                "this machine's processors, which the nodes share; the slowest, "
                f"{node}, computes for {1000 * compute[node]:.3g} ms a round, and the rest is gRPC"
            )
        text = f"link {edge[0]}-{edge[1]}, with a round trip of {1000 * by_edge[edge]:.3g} ms"
        return text + _unless_it_stands_out(list(by_edge.values()), "links")
    text = f"node {node}, which computes for {1000 * compute[node]:.3g} ms a round"
    return text + _unless_it_stands_out(list(compute.values()), "nodes")


def _unless_it_stands_out(figures: list[float], others: str) -> str:
    median = sorted(figures)[(len(figures) - 1) // 2]
    alike = len(figures) > 1 and max(figures) < _STANDS_OUT * median
    return f"; other {others} are about as slow" if alike else ""
