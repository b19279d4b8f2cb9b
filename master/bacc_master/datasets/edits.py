"""Editing a dataset: appending items and removing items."""

import asyncio
import math
import time
from collections.abc import Awaitable, Callable
from functools import partial

import numpy as np

from bacc_common.coding.grouping import spans
from bacc_common.data.arrays import Array, check_unrounded, first_non_finite, non_finite_error
from bacc_common.data.batch import (
    Fields,
    called,
    checked_fields,
    count_items,
    is_unmixable,
    largest_integers,
)
from bacc_common.errors import BaccError, InputError, NotHeldError, UnavailableError
from bacc_common.wire import datasets
from bacc_common.wire.frames import Received
from bacc_master.datasets.catalogue import Catalogue, later_than
from bacc_master.datasets.encoding import RowNorms
from bacc_master.datasets.locks import Locks, locked
from bacc_master.datasets.quorums import is_quorum
from bacc_master.datasets.snapshots import Snapshot
from bacc_master.datasets.upload import Upload
from bacc_proto.dataset_pb2 import DatasetInfo
from bacc_proto.master_pb2 import EditRequest

_SLAB_BYTES = 8 * 2**20
_RETRY = 0.2  # seconds

Send = Callable[[Upload], Awaitable[None]]
Change = Callable[[Snapshot], Awaitable[tuple[DatasetInfo, Send] | None]]
"""An edit, as a function of the dataset's present state.

It returns the dataset's next description and a function that sends the added data, or None if there
is nothing to change.
"""


async def run_edit(catalogue: Catalogue, request: Received[EditRequest], patience: float) -> int:
    """Commit an edit durably, and return the number of items before it.

    The edit is retried for up to `patience` seconds, as long as a quorum of workers has a share.
    """
    name, give_up = request.head.name, time.monotonic() + patience
    request_id = request.head.id or later_than(0)
    change: Change
    if request.tensors.keys() == {"rows"}:
        change = partial(_removal, request["rows"])
    elif "rows" in request.tensors:
        raise InputError("an edit either appends items or removes rows, not both")
    else:
        change = partial(_appending, checked_fields(request.batch("input")))
    while True:
        copy = await catalogue.find(name)
        check_history(copy.info)
        try:
            async with locked(catalogue, copy, patience) as locks:
                return await _commit(locks, request_id, change)
        except (UnavailableError, NotHeldError) as error:
            await catalogue.catch_up()
            shares = (share.number for share in copy.reports.values())
            is_hopeless = catalogue.current.get(name) is copy and not is_quorum(copy.info, shares)
            if is_hopeless or time.monotonic() > give_up:
                raise UnavailableError(f"cannot edit the dataset {name}: {error}") from None
            await asyncio.sleep(_RETRY)


async def overrule(locks: Locks) -> None:
    """Commit an empty edit, so that an edit which was cut off can never become the latest."""

    async def send(upload: Upload) -> None:
        pass

    async def change(data: Snapshot) -> tuple[DatasetInfo, Send]:
        return data.info, send

    await _commit(locks, later_than(0), change)


def check_history(info: DatasetInfo) -> None:
    if not datasets.has_history(info):
        raise InputError(
            f"the dataset {info.name} was stored without the norms and the history, and "
            "cannot be searched or edited; put it again"
        )


async def _commit(locks: Locks, request_id: int, change: Change) -> int:
    data, count = locks.data, datasets.count_of(locks.data.info)
    _check_quorum(locks.upload.part(data.info, locks.current), data.info)
    history = await data.array(datasets.HISTORY)
    if len(done := history[history[:, 1] == request_id]):
        return int(done[0, 2])
    if (changed := await change(data)) is None:
        return count
    info = datasets.with_rows(changed[0], {datasets.HISTORY: 1})
    info.edition = later_than(max(max(s.info.edition, s.pending) for s in locks.reports.values()))
    upload = locks.upload.part(info, locks.current, all_or_none=True)
    await upload.declare()
    await changed[1](upload)
    await upload.send_whole(datasets.HISTORY, np.array([info.edition, request_id, count], np.int64))
    try:
        await upload.confirm()
        _check_quorum(upload, info)
    except BaccError:
        await upload.abort()
        raise
    await upload.keep()
    _check_quorum(upload, info)
    return count


def _check_quorum(upload: Upload, info: DatasetInfo) -> None:
    if not is_quorum(info, upload.workers.values()):
        raise UnavailableError(
            f"only {len(set(upload.workers.values()))} of its {info.shares} shares took part, and "
            f"an edit needs more than half, which hold all {info.blocks} blocks"
        )


async def _removal(rows: Array, data: Snapshot) -> tuple[DatasetInfo, Send] | None:
    info, count = data.info, datasets.count_of(data.info)
    if datasets.TRANSPOSED in data.forms:
        raise InputError(f"the dataset {info.name} was put with transpose=True, and cannot change")
    if rows.dtype.kind not in "iu" or rows.ndim != 1:
        raise InputError(f"rows must be a list of integers, not {rows.dtype} of shape {rows.shape}")
    if len(beyond := rows[(rows < 0) | (rows >= count)]):
        raise InputError(f"the dataset {info.name} has rows 0 to {count - 1}, and no {beyond[0]}")
    places = np.unique(rows).astype(np.int64)
    if datasets.ORDER in data.forms:
        places = np.flatnonzero(
            await asyncio.to_thread(np.isin, await data.array(datasets.ORDER), places)
        )
    removed = await data.array(datasets.REMOVED)
    if not len(places := np.setdiff1d(places, removed[np.isin(removed, places)])):
        return None

    async def send(upload: Upload) -> None:
        await _send_whole(upload, datasets.REMOVED, places)

    return datasets.with_rows(info, {datasets.REMOVED: len(places)}), send


async def _appending(given: Fields, data: Snapshot) -> tuple[DatasetInfo, Send]:
    info, count, added = data.info, datasets.count_of(data.info), count_items(given)
    fields = await asyncio.to_thread(_fitted, given, info)
    growing = (name for name in data.forms if datasets.is_coded(name) or name == datasets.ORDER)
    grown = datasets.with_rows(info, dict.fromkeys(growing, added))
    for name, largest in largest_integers(given).items():
        if name in info.largest_integers:
            grown.largest_integers[name] = max(largest, info.largest_integers[name])
    encoder, (group, filled) = await data.array(datasets.ENCODER), divmod(count, info.blocks)
    # The last group is coded anew, with the items that it already has.
    tails = {
        name: await data.rows(datasets.ITEMS + name, np.array([group]), range(filled))
        for name in fields
    }

    async def send(upload: Upload) -> None:
        for name, items in fields.items():
            tail = [tails[name][block] for block in range(filled)]
            padding = [items[-1:]] * (-(count + added) % info.blocks)
            table = await asyncio.to_thread(np.concatenate, [*tail, items, *padding])
            await _send_groups(upload, datasets.ITEMS + name, encoder, table)
        if datasets.ORDER in data.forms:
            await _send_whole(upload, datasets.ORDER, np.arange(count, count + added))

    return grown, send


async def _send_groups(upload: Upload, array: str, encoder: Array, items: Array) -> None:
    count, width = encoder.shape[1], math.prod(items.shape[1:])
    blocks, norms = items.reshape(-1, count, width).swapaxes(0, 1), RowNorms(count, width)
    size = max(_SLAB_BYTES // (count * items.itemsize), 1)
    for groups, columns in spans(blocks.shape[1], width, size):
        slab = np.ascontiguousarray(blocks[:, groups, columns]).reshape(count, -1)
        await upload.send_blocks(array, encoder, slab, norms)


async def _send_whole(upload: Upload, array: str, values: Array) -> None:
    step = _SLAB_BYTES // values.itemsize
    for start in range(0, len(values), step):
        await upload.send_whole(array, values[start : start + step])


def _fitted(given: Fields, info: DatasetInfo) -> Fields:
    """Convert new items to the dataset's types, or raise `InputError` if they do not fit."""
    if not datasets.can_grow(info):
        raise InputError(
            f"the dataset {info.name} cannot grow: only those of the schemes "
            f"{', '.join(datasets.EXACT_SCHEMES)} can, and without transpose=True"
        )
    inputs, forms = datasets.inputs_of(info), datasets.forms_of(info)
    if given.keys() != inputs.keys() or is_unmixable(given):
        wanted = "one array" if "" in inputs else f"a dict of the arrays {sorted(inputs)!r:.300}"
        raise InputError(f"the items of the dataset {info.name} are {wanted} of numbers")
    return {
        name: _cast(x, called("input", name), forms[inputs[name]], info.largest_integers.get(name))
        for name, x in given.items()
    }


@np.errstate(over="ignore")
def _cast(x: Array, what: str, form: datasets.Form, largest: int | None) -> Array:
    """Check one array of new items against the dataset's shape and type, and convert it.

    `largest` is the dataset's largest integer in that array, or None if it was not put as integers.
    """
    dtype, shape = form
    if x.shape[1:] != shape[1:]:
        raise InputError(
            f"the dataset's items have shape {shape[1:]}, and those of the {what} {x.shape[1:]}"
            + ("; pass a single item as [item]" if x.shape == shape[1:] else "")
        )
    if (bad := first_non_finite(x)) is not None:
        raise non_finite_error(x[bad], bad, what)
    if largest is not None and x.dtype.kind not in ("biu" if largest else "b"):
        held = "integers" if largest else "booleans"
        raise InputError(f"the dataset holds {held}, and the {what} is {x.dtype}")
    if x.dtype.kind in "iu" and dtype.kind == "f":
        check_unrounded(largest_integers({"": x})[""], dtype.name, what)
    items = x.astype(dtype, copy=False)
    if first_non_finite(items) is not None or (dtype.kind in "iu" and not (items == x).all()):
        raise InputError(f"the {what} has values that do not fit the dataset's type, {dtype}")
    return items
