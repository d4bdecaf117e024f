"""Whole runs of real nodes, and the files that they need."""
