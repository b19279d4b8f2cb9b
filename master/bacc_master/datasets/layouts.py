"""Choosing how a dataset is coded: at its put, and again at a reshard."""

import asyncio
import uuid
from copy import deepcopy
from dataclasses import replace

from bacc_common.batch.arrays import Array
from bacc_common.codes.options import MAX_BLOCKS, Options
from bacc_common.codes.schemes import make_scheme
from bacc_common.errors import InputError, UnavailableError
from bacc_common.wire import datasets
from bacc_master.datasets.cache import Cache
from bacc_master.storage.database import Transaction
from bacc_master.storage.versions import Version
from bacc_master.workers.connection import Connection
from bacc_proto.dataset_pb2 import DatasetInfo


async def available_workers(cache: Cache) -> list[Connection]:
    """Return the workers for a new layout, once they have all returned to a restarted master."""
    while cache.registry.is_awaiting_workers:
        await asyncio.sleep(0.02)
    await cache.check_database()
    if not cache.registry.workers:
        raise UnavailableError("no worker can hold a dataset; start some with `bacc worker`")
    return cache.registry.workers


def lay_out(info: DatasetInfo, blocks: int | None, workers: int, items: int) -> Array:
    """Set a description's blocks and shares, and return the encoder.

    Under an exact scheme the items do not limit the blocks, because more may be appended.
    """
    most = MAX_BLOCKS if info.scheme in datasets.EXACT_SCHEMES else items
    scheme = make_scheme(Options(info.scheme, blocks, points=info.points), workers, most)
    info.blocks, info.shares = scheme.blocks, scheme.shares
    return scheme.encoder


def check_has_items(info: DatasetInfo) -> None:
    if info.lacks_items:
        raise InputError(
            f"the dataset {info.name} was migrated from fewer coded shares than it has blocks, "
            "which do not determine its items; put it again"
        )


async def reshard(cache: Cache, name: str, blocks: int | None) -> DatasetInfo:
    """Load a new layout on all workers, and only then make it the dataset's."""
    workers, first = await available_workers(cache), await cache.current(name)
    check_has_items(first.info)
    layout = DatasetInfo(scheme=first.info.scheme, points=first.info.points)
    encoder, layout.layout = lay_out(layout, blocks, len(workers), first.count), uuid.uuid4().hex

    def recoded(version: Version) -> Version:
        if version.info.id != first.info.id:
            raise InputError(f"the dataset {name} was replaced during the reshard")
        info = deepcopy(version.info)
        info.MergeFrom(layout)
        return replace(version, info=info, encoder=encoder)

    def source(transaction: Transaction) -> Version:
        return recoded(cache.catalogue.version_in(transaction, name))

    async with cache.catalogue.draft(layout.layout):
        await cache.prepare(recoded(first).info, source, workers)
        await cache.catalogue.publish(layout.layout, name, source)
    return recoded(first).info
