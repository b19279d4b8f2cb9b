"""Encoding what some shares of a dataset lack, from the database, one slab at a time."""

import math
from collections.abc import Callable, Collection, Iterator
from typing import NamedTuple

import numpy as np

from bacc_common.batch.arrays import Array, first_non_finite
from bacc_common.codes.grouping import spans
from bacc_common.codes.schemes import RAW_SCHEMES
from bacc_common.errors import InputError
from bacc_common.wire import datasets
from bacc_master.datasets import capacity
from bacc_master.storage.catalogue import is_ancestor
from bacc_master.storage.database import Database, Transaction
from bacc_master.storage.versions import NO_PLACES, Version
from bacc_proto.dataset_pb2 import DatasetInfo, HeldShare

_SLAB_BYTES = 2**19  # of each share
_MOST_BYTES = 2**24  # of all shares together
_SMALL_BYTES = 2**20  # of an update that is a single part
_PATCH_BYTES = 2**26  # of changed rows, beyond which a worker should not hold them twice
_LARGEST_NORM = 1e300  # so that their mixes do not overflow
_HEADROOM = 64  # times the largest item, which no share exceeds

Source = Callable[[Transaction], Version]
"""A function that finds the version to encode."""


class EncodedRows(NamedTuple):
    """The next slabs of an update: for each array, its values by share number."""

    version: Version
    whole: bool
    """Whether the update starts from nothing, and not from the shares' present version."""
    changed: Array
    """The groups that the shares have already, but with other values."""
    slabs: dict[str, dict[int, Array]]
    is_last: bool


def parts(
    database: Database, source: Source, base: HeldShare, shares: Collection[int]
) -> Iterator[EncodedRows]:
    """Yield the update of some `shares` from their version `base`, all from one transaction.

    A small update is a single part. A large one begins with a part that has no slabs, so that a
    worker can refuse it cheaply.
    """
    with database.reading() as transaction:
        version = source(transaction)
        blocks, forms = version.info.blocks, datasets.share_forms(version.info)
        group_bytes = capacity.share_bytes(version.info) / max(version.count / blocks, 1)
        patch = (len(version.removed) - base.removed) * group_bytes
        whole = patch > _PATCH_BYTES or not is_ancestor(transaction, version.info, base.stamp)
        items, removed = (0, 0) if whole else (base.items, base.removed)
        log = version.array(transaction, datasets.REMOVED)
        newly_removed, had = log.values(removed, len(version.removed)), -(-items // blocks)
        first_new = [items] if version.count > items else NO_PLACES
        changed = np.unique(np.append(newly_removed, first_new) // blocks)
        changed = changed[changed < had]
        sent = len(changed) + -(-version.count // blocks) - had
        is_small = sent * group_bytes * len(shares) < _SMALL_BYTES
        part = EncodedRows(version, whole, changed, {}, is_last=False)
        if not is_small:
            yield part
        slabs = {datasets.REMOVED: dict.fromkeys(shares, newly_removed)}
        for name in filter(datasets.is_coded, forms):
            for groups, columns in _spans(version.info, forms[name], changed, had):
                if name in slabs or (slabs and not is_small):
                    yield part._replace(slabs=slabs)
                    slabs = {}
                table = version.blocks(transaction, name, groups, columns).reshape(blocks, -1)
                if name.startswith(datasets.NORMS):
                    table = np.minimum(table, _LARGEST_NORM)
                slabs[name] = _mix(
                    version.encoder, shares, table.astype(forms[name][0], copy=False)
                )
    yield part._replace(slabs=slabs, is_last=True)


def check_codable(info: DatasetInfo, items: Array) -> None:
    """Refuse finite items that could overflow in a share, under this layout or a later one."""
    if info.scheme in RAW_SCHEMES or items.dtype.kind != "f" or items.itemsize < 4:
        return
    is_huge = not math.isfinite(np.vdot(items, items))
    if is_huge and np.abs(items).max() > np.finfo(items.dtype).max / _HEADROOM:
        raise _overflow(items)


def _spans(
    info: DatasetInfo, form: datasets.Form, changed: Array, had: int
) -> Iterator[tuple[Array, slice]]:
    """Yield the groups and columns of each slab: of the `changed` groups, then of the new ones."""
    dtype, (groups, *item) = form
    size = min(_SLAB_BYTES, _MOST_BYTES // max(info.shares, info.blocks)) // dtype.itemsize
    for rows, columns in spans(len(changed) + groups - had, math.prod(item), size):
        new = np.arange(max(rows.start, len(changed)), rows.stop) + had - len(changed)
        yield np.concatenate([changed[rows], new]), columns


def _mix(encoder: Array, shares: Collection[int], blocks: Array) -> dict[int, Array]:
    """Return each share's combination of the `blocks`, summed in float64, or copied bit for bit."""
    raw = {s: int(encoder[s].argmax()) for s in shares if np.count_nonzero(encoder[s]) == 1}
    slabs = {share: blocks[block] for share, block in raw.items()}
    if coded := [share for share in shares if share not in raw]:
        with np.errstate(over="ignore"):
            mixed = (encoder[coded] @ blocks).astype(blocks.dtype, copy=False)
        if first_non_finite(mixed) is not None:
            raise _overflow(blocks)
        slabs.update(zip(coded, mixed, strict=True))
    return slabs


def _overflow(items: Array) -> InputError:
    return InputError(f"the items are so large that coding them overflows {items.dtype}")
