import pytest

from cednode.errors import BadInput
from cednode.testbed.networks import import_graph

AB = '<node id="a"/><node id="b"/><edge source="a" target="b"/>'


def imported(tmp_path, body):
    text = f'<graphml xmlns="http://graphml.graphdrawing.org/xmlns">{body}</graphml>'
    (tmp_path / "net.graphml").write_text(text)
    return import_graph(tmp_path / "net.graphml", largest_part=False)


@pytest.mark.parametrize("scope", ['for="node"', 'for="all"', ""])
def test_a_keys_default_holds_where_a_node_has_no_value(tmp_path, scope):
    keys = "".join(
        f'<key id="{name}" {scope} attr.name="{name}" attr.type="double"><default>0</default></key>'
        for name in ("lat", "lon")
    )
    nodes = AB.replace('"b"/>', '"b"><data key="lon">90</data></node>', 1)
    _, latencies = imported(tmp_path, f"{keys}<graph>{nodes}</graph>")
    assert latencies == {("a", "b"): pytest.approx(10_008 / 200_000, rel=1e-3)}


@pytest.mark.parametrize("kind", ["", 'yfiles.foldertype="group"'])
@pytest.mark.parametrize(("end", "nodes"), [("a", "abc"), ("g", "abcg")])
def test_nested_nodes_are_read_and_a_mere_group_is_none(tmp_path, kind, end, nodes):
    edges = f'<edge source="c" target="{end}" directed="true"/><edge source="c" target="b"/>'
    group = f'<node id="g" {kind}><graph>{AB}</graph></node>'
    graph, _ = imported(tmp_path, f'<graph>{group}<node id="c"/>{edges}</graph>')
    assert (graph.nodes, len(graph.edges)) == (tuple(nodes), 3)


@pytest.mark.parametrize(
    ("body", "message"),
    [
        (f"<graph>{AB}</graph>" * 2, "one GraphML graph, and this has 2"),
        (f'<graph><node id="g"><graph>{AB}<hyperedge/></graph></node></graph>', "a <hyperedge>"),
        ('<graph><node id="g"><locator/></node></graph>', "a <locator>"),
    ],
)
def test_what_is_not_read_is_refused_by_name(tmp_path, body, message):
    with pytest.raises(BadInput, match=message):
        imported(tmp_path, body)


def test_an_edge_to_an_undeclared_node_gets_a_warning(tmp_path, caplog):
    imported(tmp_path, f'<graph>{AB}<edge source="a" target="B "/></graph>')
    assert "undeclared nodes: 'B '" in caplog.text
