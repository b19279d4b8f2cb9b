"""How messages reach a peer: gRPC, a Unix socket, and shared memory."""
