"""A node's folder and its checkpoints."""
