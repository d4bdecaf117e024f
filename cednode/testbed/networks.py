"""Graphs from other programs' files: GraphML, GML and edge lists."""

import logging
import math
import re
import statistics
import unicodedata
from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import ParseError

import networkx as nx

from cednode.errors import BadInput, listing, quoted
from cednode.graph import MAX_NODES, Edge, Graph
from cednode.testbed.graphml import declared_encoding, parse_graphml
from cednode.text import open_text

log = logging.getLogger(__name__)

MAX_BYTES = 32 << 20
_EARTH_KM = 6371.0
_FIBER_KM_PER_SECOND = 200_000.0  # two thirds of the speed of light
_NETWORKX_ON_BAD_INPUT = (ValueError, LookupError, TypeError, AttributeError, RecursionError)
_HEADER_WORDS = {"source", "target", "from", "to", "src", "dst", "node1", "node2"}


def import_graph(path: Path, largest_part: bool) -> tuple[Graph, dict[Edge, float]]:
    """The graph, and the one-way latency of each edge whose ends both have coordinates."""
    found = _read(path)
    if loops := nx.number_of_selfloops(found):
        log.warning("%s: leaving out %d edges from a node to itself", path, loops)
    network = nx.Graph(found)
    network.remove_edges_from(list(nx.selfloop_edges(network)))
    if not 1 <= len(network) <= MAX_NODES:
        raise BadInput(
            f"{path}: a topology has from 1 to {MAX_NODES:,} nodes, not {len(network):,}"
        )
    ids = _node_ids(network)
    main = max(nx.connected_components(network), key=len)
    if apart := [ids[node] for node in network if node not in main]:
        if not largest_part:
            raise BadInput(
                f"{path}: no path leads to {listing(apart)}; --largest-part leaves them out"
            )
        log.warning("%s: leaving out %s", path, listing(apart))
        network = network.subgraph(main)

    places = {node: _coordinates(facts) for node, facts in network.nodes(data=True)}
    latencies = {}
    for a, b in network.edges:
        if (here := places[a]) and (there := places[b]):
            latencies[min(ids[a], ids[b]), max(ids[a], ids[b])] = _latency(here, there)
    graph = Graph.metropolis(
        [ids[node] for node in network], [(ids[a], ids[b]) for a, b in network.edges]
    )
    return graph, latencies


def typical_latency(graph: Graph, latencies: Mapping[Edge, float]) -> float:
    """For the edges of nodes without coordinates."""
    if not 0 < len(latencies) < len(graph.edges):
        return 0.0
    median = statistics.median(latencies.values())
    log.warning(
        "%d edges have an end without coordinates, and get the median latency, %.3g ms",
        len(graph.edges) - len(latencies),
        1000 * median,
    )
    return median


def _read(path: Path) -> Any:
    with open_text(path, declared_encoding(path), MAX_BYTES) as file:
        text = file.read().strip()
    try:
        if text.startswith("<"):
            return parse_graphml(text, str(path))
        if opening := re.search(r"(?m)^\s*graph\s*\[", text):
            # Files seldom declare that they have parallel edges, and NetworkX would refuse them.
            rest = re.sub(r"\bmultigraph\s+[01]", "", text[opening.end() :])
            return nx.parse_gml(f"{text[: opening.end()]} multigraph 1 {rest}", label=None)
    except (nx.NetworkXError, ParseError, *_NETWORKX_ON_BAD_INPUT) as error:
        raise BadInput(f"{path}: not a valid graph file: {error}") from None
    return _edge_list(text, path)


def _edge_list(text: str, path: Path) -> Any:
    network, count, extra = nx.Graph(), None, False
    for number, line in enumerate(text.split("\n"), start=1):
        line = re.split("[#%]", line)[0].strip()
        cells = re.split(r"[,;\t]" if re.search(r"[,;\t]", line) else r"\s+", line)
        if not (cells := [cell.strip(' "\xa0') for cell in cells if cell.strip(' "\xa0')]):
            continue
        if (
            not network
            and count is None
            and len(cells) == 1
            and re.fullmatch("[0-9]{1,9}", cells[0])
        ):
            count = int(cells[0])
        elif len(cells) < 2:
            raise BadInput(f"{path}:{number}: an edge needs two nodes, not {quoted(line)}")
        elif network or not {cell.lower() for cell in cells[:2]} <= _HEADER_WORDS:
            network.add_edge(cells[0], cells[1])
            extra |= len(cells) > 2 and cells[2] != "{}"
    if count is not None and count != len(network):
        raise BadInput(
            f"{path}: it starts with a count of {count} nodes, but its edges join {len(network)}"
        )
    if extra:
        log.warning("%s: only the first two columns are used", path)
    return network


def _node_ids(network: Any) -> dict[Hashable, str]:
    """Labels made into distinct ids: "São Paulo (2)" becomes Sao-Paulo-2."""
    ids: dict[Hashable, str] = {}
    taken = {"summary.json"}
    for place, (node, facts) in enumerate(network.nodes(data=True)):
        label = unicodedata.normalize("NFKD", str(facts.get("label") or facts.get("name") or node))
        plain = unicodedata.normalize(
            "NFC", "".join(c for c in label if not unicodedata.combining(c))
        )
        stem = "-".join(re.findall(r"\w+", plain)).encode()[:50].decode(errors="ignore") or str(
            place
        )
        name = stem = f"n{stem}" if stem.isdigit() else stem
        twins = 1
        while name.casefold() in taken:
            name = f"{stem}-{(twins := twins + 1)}"
        taken.add(name.casefold())
        ids[node] = name
    return ids


def _coordinates(facts: Mapping[str, Any]) -> tuple[float, float] | None:
    """In radians."""
    known = {str(key).lower(): value for key, value in facts.items()}
    try:
        latitude, longitude = (
            float(str(next(known[key] for key in keys if key in known)).replace(",", "."))
            for keys in (("latitude", "lat"), ("longitude", "lon", "lng", "long"))
            if any(key in known for key in keys)
        )
    except ValueError:
        return None
    on_earth = abs(latitude) <= 90 and abs(longitude) <= 360
    return (math.radians(latitude), math.radians(longitude)) if on_earth else None


def _latency(here: tuple[float, float], there: tuple[float, float]) -> float:
    """Along the great circle, to a hundredth of a millisecond."""
    north, east = (math.sin((b - a) / 2) ** 2 for a, b in zip(here, there, strict=True))
    angle = 2 * math.asin(math.sqrt(min(1, north + math.cos(here[0]) * math.cos(there[0]) * east)))
    return round(angle * _EARTH_KM / _FIBER_KM_PER_SECOND, 5)
