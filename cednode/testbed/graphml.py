"""GraphML, with what NetworkX would drop in silence: defaults, and graphs within nodes."""

import logging
import re
from contextlib import suppress
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import networkx as nx

from cednode.errors import BadInput, listing, quoted
from cednode.text import open_bytes

log = logging.getLogger(__name__)

_NAMESPACE = "{http://graphml.graphdrawing.org/xmlns}"


def declared_encoding(path: Path) -> str | None:
    """The one that the file declares. Editors leave "UTF-8" there, however they save it."""
    with open_bytes(path) as file, suppress(LookupError):
        if declared := re.match(
            rb"""(?i)<\?xml[^>]*encoding=["']((?!utf)[\w-]+)""", file.read(200)
        ):
            "".encode(name := declared[1].decode())
            return name
    return None


def parse_graphml(text: str, source: str) -> Any:
    root = ElementTree.fromstring(re.sub(r"^<\?xml.*?\?>", "", text, count=1, flags=re.DOTALL))
    for element in root.iter():
        element.tag = element.tag if "}" in element.tag else _NAMESPACE + element.tag
    if len(graphs := root.findall(f"{_NAMESPACE}graph")) != 1:
        raise BadInput(f"{source}: a topology is one GraphML graph, and this has {len(graphs)}")
    for tag in ("hyperedge", "locator"):
        if _all(root, tag):
            raise BadInput(f"{source}: it has a <{tag}>, which is not read")
    nodes, edges = _all(root, "node"), _all(root, "edge")
    ends = {edge.get(end, "") for edge in edges for end in ("source", "target")}
    if strange := sorted(ends - {node.get("id") for node in nodes}):
        log.warning("%s: edges lead to undeclared nodes: %s", source, listing(map(quoted, strange)))
    # A node that only groups others is no host.
    hosts = [node for node in nodes if node.get("id") in ends or not _all(node, "node")]
    if groups := [quoted(node.get("id", "")) for node in set(nodes) - set(hosts)]:
        log.warning(
            "%s: leaving out the groups %s, not their nodes", source, listing(sorted(groups))
        )
    defaults = _node_defaults(root)
    for node in hosts:
        node.attrib.pop("yfiles.foldertype", None)
        given = node.findall(f"{_NAMESPACE}data")
        node[:] = [*(defaults | {data.get("key", ""): data for data in given}).values()]
    graphs[0][:] = [*hosts, *edges]
    for element in (graphs[0], *edges):  # directions do not count, and NetworkX refuses a mixture
        element.attrib.pop("directed", None)
        element.attrib.pop("edgedefault", None)
    return nx.parse_graphml(ElementTree.tostring(root, "unicode"))


def _node_defaults(root: Element) -> dict[str, Element]:
    defaults = {}
    for key in root.findall(f"{_NAMESPACE}key"):
        text = key.findtext(f"{_NAMESPACE}default", "").strip()
        if text and key.get("for", "all") in ("node", "all"):
            name = key.get("id", "")
            defaults[name] = Element(f"{_NAMESPACE}data", key=name)
            defaults[name].text = text
    return defaults


def _all(element: Element, tag: str) -> list[Element]:
    return element.findall(f".//{_NAMESPACE}{tag}")
