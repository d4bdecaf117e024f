"""What the nodes agree on before round 0, and the learner that each is left with."""
