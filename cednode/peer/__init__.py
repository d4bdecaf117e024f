"""One agent without I/O. The daemon drives it with gRPC, the simulator and the tests with loops."""
