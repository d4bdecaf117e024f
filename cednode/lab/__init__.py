"""Experiments in one process."""
