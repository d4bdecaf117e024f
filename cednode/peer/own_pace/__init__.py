"""Training with no barrier: each node steps, and each direction of an edge sends, as it can."""
