"""Frames, and how they cross one edge."""
