"""The barrier: the order of a round, replay after a crash, membership and the last average."""
