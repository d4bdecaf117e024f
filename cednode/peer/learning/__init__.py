"""A node's mathematics in a round, and what travels beside it."""
