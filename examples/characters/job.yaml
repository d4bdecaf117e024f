topology: {graph: ring, nodes: 4}
