"""The communication graph: weights, spectrum and generators."""

from cednode.graph.generators import GENERATORS, generate
from cednode.graph.weighted import MAX_NODES, Edge, Graph, GraphError, undirected

__all__ = ["GENERATORS", "MAX_NODES", "Edge", "Graph", "GraphError", "generate", "undirected"]
