"""How bytes reach a peer: gRPC, a Unix socket and shared memory, with addresses and credentials.

`wire` makes messages of those bytes. Other code sends and receives messages through a client's
`MasterLink`, a master's `WorkerLink` or a `MessageStream`, and never learns which way they took.

This file imports nothing, because the processes that run functions load `shared_memory` and must
not load gRPC.
"""
