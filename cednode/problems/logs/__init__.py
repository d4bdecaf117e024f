"""Logs that grow: which of their rows are new, and the objective on the newest."""
