"""`POST /predict` on a node's live model."""
