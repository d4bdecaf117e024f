import numpy as np
import pytest

from cednode.errors import BadInput
from cednode.graph import GENERATORS, Graph, generate


@pytest.mark.parametrize("family", GENERATORS)
@pytest.mark.parametrize("count", [1, 2, 3, 4, 7, 12, 20])
def test_generated_graphs_meet_assumption_1(family, count):
    graph = generate(family, count)
    w = graph.matrix()
    assert graph.nodes == tuple(f"n{i}" for i in range(count))
    assert (w == w.T).all()
    assert (w >= 0).all()
    np.testing.assert_allclose(w.sum(axis=1), 1)
    assert (np.linalg.matrix_power(w, 2 * count) > 0).all()
    assert 0 < graph.spectral_gap <= graph.spectral_width + 1e-12 < 2


@pytest.mark.parametrize(("family", "gap"), [("exponential", 0.4444), ("line", 0.008208)])
def test_spectral_gaps_are_the_papers(family, gap):
    assert generate(family, 20).spectral_gap == pytest.approx(gap, rel=2e-4)


@pytest.mark.parametrize(
    ("family", "edges"),
    [("line", 11), ("ring", 12), ("star", 11), ("grid", 17), ("torus", 24), ("complete", 66)],
)
def test_edge_counts(family, edges):
    assert len(generate(family, 12).edges) == edges


@pytest.mark.parametrize(("count", "degree"), [(10, 2), (10, 3), (9, 4), (30, 7), (6, 5)])
def test_random_regular_graphs_are_regular(count, degree):
    graph = generate("random-regular", count, degree=degree)
    assert {len(neighbors) for neighbors in graph.neighbors.values()} == {degree}


def test_random_regular_graphs_follow_their_seed():
    first, again, other = (generate("random-regular", 40, seed=seed) for seed in (1, 1, 2))
    assert first.edges == again.edges != other.edges
    assert first.spectral_gap > 3 * generate("ring", 40).spectral_gap


def test_an_impossible_degree_is_refused():
    with pytest.raises(BadInput, match="9 nodes of degree 3"):
        generate("random-regular", 9, degree=3)


def test_the_order_of_listing_does_not_matter():
    one = Graph.metropolis(["n10", "n2", "a"], [("a", "n10"), ("n2", "a")])
    other = Graph.metropolis(["a", "n2", "n10"], [("a", "n2"), ("n10", "a"), ("a", "n10")])
    assert one.nodes == ("a", "n2", "n10")
    assert repr(one.neighbors) == repr(other.neighbors)


def test_an_odd_cycle_is_primitive_without_self_weights():
    graph = Graph("abc", {("a", "b"): 0.5, ("b", "c"): 0.5, ("a", "c"): 0.5})
    assert graph.spectral_width == pytest.approx(1.5)
