"""Predictions for rows that come from a program, and not in a file."""
