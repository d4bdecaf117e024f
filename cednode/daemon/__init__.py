"""A peer with real I/O: gRPC links, TLS, checkpoint files and metrics."""
