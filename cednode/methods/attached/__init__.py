"""The mathematics of a script's own optimizer, on flat arrays."""
