"""Which workers have which shares of a dataset, by their own reports."""

from collections.abc import Collection

from bacc_master.datasets import capacity, placement
from bacc_master.workers.connection import Connection
from bacc_proto.dataset_pb2 import DatasetInfo, DatasetStatus

Held = dict[Connection, list[int]]
Holders = dict[int, Connection]


def held(info: DatasetInfo, workers: Collection[Connection]) -> Held:
    """Return the shares of which each worker has some version."""
    shares = ((worker, worker.shares.get(info.layout)) for worker in workers)
    return {w: [n for n, share in own.items() if share.stamp] for w, own in shares if own}


def reached(info: DatasetInfo, workers: Collection[Connection]) -> Held:
    """Return the shares that each worker has in this version, or in a later one."""
    shares = ((worker, worker.shares.get(info.layout)) for worker in workers)
    return {
        worker: [n for n, s in own.items() if s.stamp == info.stamp or s.edition > info.edition]
        for worker, own in shares
        if own
    }


def holders(info: DatasetInfo, workers: Collection[Connection]) -> Holders:
    """Choose a worker for each share that has reached a version, if possible a prompt one."""
    shares = reached(info, workers)
    if sum(map(len, shares.values())) > len(chosen := placement.holders(shares)):
        chosen |= placement.holders({w: n for w, n in shares.items() if w.record.lateness < 0.5})
    return chosen


def status(info: DatasetInfo, workers: Collection[Connection]) -> DatasetStatus:
    numbers = [number for own in held(info, workers).values() for number in own]
    return DatasetStatus(
        info=info,
        held=len({*numbers}),
        spare=capacity.spare_shares(info, numbers),
        held_bytes=len(numbers) * capacity.share_bytes(info),
    )
