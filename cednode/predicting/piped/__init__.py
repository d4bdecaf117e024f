"""Rows from standard input, each answered before the next is awaited."""
