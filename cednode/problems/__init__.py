"""Objectives, the data that they are made of, and its division among nodes."""
