"""Copying the datasets in the workers' folders of 0.2.0 into a database."""

import asyncio
import math
from collections.abc import AsyncIterator
from copy import deepcopy
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bacc_common.batch.arrays import Array
from bacc_common.errors import InputError
from bacc_common.wire import datasets
from bacc_common.wire.tensors import declare
from bacc_master.datasets.ingest import Extent, Interleaver, begin_dataset, write_extents
from bacc_master.migration.folders import ShareFile, Warn, read_folders
from bacc_master.migration.recovery import Recovered, current_puts
from bacc_master.storage.catalogue import Catalogue
from bacc_master.storage.database import Database
from bacc_master.storage.versions import NO_PLACES, Version
from bacc_proto.dataset_pb2 import DatasetInfo

_SLAB_VALUES = 2**21


class Outcome(NamedTuple):
    name: str
    text: str
    has_failed: bool = False


async def migrate(folders: list[Path], database: Database, warn: Warn) -> AsyncIterator[Outcome]:
    """Migrate each dataset whole or not at all, and yield how that went."""
    catalogue = Catalogue(database)
    present = {info.name: info for info in (await catalogue.list()).infos}
    shares, generations = read_folders(folders, warn)
    if not shares:
        raise InputError("those folders have no dataset of bacc 0.2.0")
    for name, files in current_puts(shares, generations).items():
        try:
            yield Outcome(name, await _migrate(catalogue, files, present.get(name)))
        except InputError as error:
            yield Outcome(name, f"not migrated: {error}", has_failed=True)


async def _migrate(catalogue: Catalogue, files: list[ShareFile], there: DatasetInfo | None) -> str:
    if not (files and files[0].kept):
        return "left out, as it was deleted, or replaced by a put that is not in these folders"
    if there and there.generation == files[0].kept.generation:
        return "already migrated"
    if there:
        raise InputError("the database has another dataset of that name; delete that first")
    old = Recovered(files)
    info, removed = _described(old), old.whole(datasets.REMOVED)
    begin_dataset(info, len(removed))

    async def write(extents: list[Extent]) -> None:
        await catalogue.write_draft(info.id, partial(write_extents, info=info, extents=extents))

    async with catalogue.draft(info.id):
        await write(
            [
                (name, 0, old.whole(name))
                for name in datasets.forms_of(info)
                if not datasets.is_coded(name)
            ]
        )
        for name, (dtype, (count, *item)) in datasets.forms_of(info).items():
            if not name.startswith((datasets.ITEMS, datasets.TRANSPOSED)):
                continue
            interleaver, width = Interleaver(info, name), math.prod(item)
            size, step = -(-count // info.blocks) * width, max(_SLAB_VALUES // info.blocks, 1)
            for start in range(0, size, step):
                slab = await asyncio.to_thread(old.slab, name, start, min(start + step, size))
                slab = np.rint(slab) if slab.dtype != dtype else slab
                await write(interleaver.feed(_erased(slab, start, width, removed).astype(dtype)))
        version = Version(info, old.encoder, NO_PLACES)
        await catalogue.publish(info.id, info.name, lambda _: version)
    how = "bit for bit" if old.is_exact else "solved from coded shares, so up to rounding"
    how = how if old.is_known else "from too few coded shares to read or reshard it"
    return f"{version.count:,} items, {len(removed):,} of them removed, {how}"


def _described(old: Recovered) -> DatasetInfo:
    """Describe a dataset without the arrays of its old format, and with integers as integers."""
    info = deepcopy(old.info)
    info.DiscardUnknownFields()
    del info.arrays[:]
    info.lacks_items = not old.is_known
    for name, (dtype, shape) in datasets.forms_of(old.info).items():
        if name.startswith((datasets.ITEMS, datasets.TRANSPOSED, datasets.ORDER)):
            largest = info.largest_integers.get(name.partition("/")[2])
            if dtype.kind == "f" and largest is not None and old.is_known:
                dtype = np.dtype(np.int64 if largest else bool)
            info.arrays.append(declare(dtype, shape, name))
    return info


def _erased(slab: Array, start: int, width: int, removed: Array) -> Array:
    """Return a slab with zeros for the values of removed items."""
    groups = np.arange(start, start + slab.shape[1]) // width
    places = np.arange(groups[0], groups[-1] + 1) * len(slab) + np.arange(len(slab))[:, None]
    return np.where(np.isin(places, removed)[:, groups - groups[0]], slab.dtype.type(0), slab)
