"""gRPC, TLS, and the emulated links."""
