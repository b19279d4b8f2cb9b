"""How messages and their tensors reach a peer: gRPC, a Unix socket, and shared memory.

Other code sends and receives messages, and never learns which way they took:

- `master_link.MasterLink` is a client's way to a master.
- `worker_link.WorkerLink` is a master's way to a worker.
- `inbound` has the serving ends of both.
- `stream.MessageStream` is what the last two hand out for a call that lasts.

`access`, `channels` and `masters` hold credentials and addresses. The rest is private, as an import
contract checks. This file imports nothing, because the processes that run functions load
`shared_memory` and must not load gRPC.
"""
