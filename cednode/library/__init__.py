"""cednode inside a training loop of your own."""
