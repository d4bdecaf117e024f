"""A peer with real I/O: gRPC links, TLS, checkpoint files and metrics."""

# The variable that names a node's line to the `launch` or `keep` that has started it
SUPERVISOR_FD = "CEDNODE_SUPERVISOR_FD"
