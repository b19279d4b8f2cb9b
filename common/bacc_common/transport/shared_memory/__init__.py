"""Passing large tensors between processes of one user on one host, through shared memory.

A sender writes a tensor into a segment of its own, a nameless file in memory, and sends only where
that is. The receiver opens it through /proc, maps it privately, and sets a flag in it when it is
done. Only that flag lets the sender use the segment again, and then only for the same receiver. So
no process ever writes into another's data, and a late one never meets a later job. The kernel frees
a segment once nobody has it open, however they ended.

Nothing here imports gRPC, because the processes that run functions use it too.
"""
