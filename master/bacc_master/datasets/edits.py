"""Editing a dataset: appending items and removing items."""

import asyncio
import math
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from copy import deepcopy
from functools import partial
from weakref import WeakValueDictionary

import numpy as np

from bacc_common.batch.arrays import (
    Array,
    check_unrounded,
    first_non_finite,
    largest_integer,
    non_finite_error,
    row_norms,
)
from bacc_common.batch.fields import (
    Fields,
    called,
    check_inputs,
    count_items,
    is_unmixable,
    largest_integers,
)
from bacc_common.codes.schemes import RAW_SCHEMES
from bacc_common.errors import BaccError, InputError
from bacc_common.wire import datasets
from bacc_common.wire.frames import Received
from bacc_master.datasets import capacity, holdings
from bacc_master.datasets.cache import Cache
from bacc_master.datasets.encoding import check_codable
from bacc_master.datasets.placement import decodable
from bacc_master.storage.catalogue import Change, new_stamp
from bacc_master.storage.database import Transaction
from bacc_master.storage.versions import Version
from bacc_proto.dataset_pb2 import Columns, DatasetInfo
from bacc_proto.master_pb2 import EditRequest

_SYNC_TIMEOUT = 1.0  # seconds for which an edit waits for the workers that queries need

_edit_locks: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()
"""By dataset, the lock under which each of a master's edits reaches the workers before the next."""


async def run_edit(cache: Cache, request: Received[EditRequest]) -> int:
    """Commit an edit, pass it on to the workers, and return the number of items before it."""
    name, catalogue = request.head.name, cache.catalogue
    version = await cache.current(name)
    change: Change
    if is_removal := "rows" in request.tensors:
        if len(request.tensors) > 1 or request["rows"].dtype.kind == "b":
            raise InputError("an edit either appends items or removes rows by their numbers")
        change = partial(_remove, request["rows"])
    else:
        check_inputs(given := request.batch("input"))
        change = partial(_append, given, request.head.columns)
        _check_room(cache, version.info, count_items(given))
    async with _edit_locks.setdefault(name, asyncio.Lock()):
        request_id = request.head.id or new_stamp()
        first_row = await catalogue.edit(name, request_id, change, grows=not is_removal)
        with suppress(BaccError):  # the edit stands, and the next query brings it to the workers
            version, until = await catalogue.current(name), time.monotonic() + _SYNC_TIMEOUT
            await cache.sync(version, decodable, cache.registry.workers, until)
    if is_removal:
        await catalogue.database.scrub()
    return first_row


def matched(x: Array, names: Sequence[str], info: DatasetInfo, field: str, what: str) -> Array:
    """Put a table's columns into the dataset's order, if both have names.

    Labels that only count from zero are no names, unless the other side has the same ones.
    """
    names, own = [*names], [*info.columns[field].names] if field in info.columns else []
    is_unnamed = any(labels == [*map(str, range(len(labels)))] for labels in (names, own))
    if names == own or (is_unnamed and sorted(names) != sorted(own)):
        return x
    if sorted(names) != sorted(own) or len({*own}) < len(own) or x.shape[1:] != (len(own),):
        lacking, extra = [n for n in own if n not in names], [n for n in names if n not in own]
        how = f"it lacks {lacking!r:.200}, and has {extra!r:.200} besides"
        raise InputError(
            f"the columns of the {what} are not those of the dataset {info.name}: "
            f"{how if lacking or extra else 'some names are repeated'}"
        )
    positions = {name: position for position, name in enumerate(names)}
    return x[:, [positions[name] for name in own]]


def _check_room(cache: Cache, info: DatasetInfo, added: int) -> None:
    before, after = (capacity.share_bytes(own) for own in (info, _grown(info, added)))
    for worker, shares in holdings.held(info, cache.registry.workers).items():
        worker.check_room(after, (after - before) * len(shares))


def _grown(info: DatasetInfo, items: int, removed: int = 0) -> DatasetInfo:
    grown = deepcopy(info)
    for array in grown.arrays:
        array.shape[0] += items if datasets.is_coded(array.name) else 0
        array.shape[0] += removed if array.name == datasets.REMOVED else 0
    return grown


def _remove(rows: Array, transaction: Transaction, version: Version) -> DatasetInfo | None:
    if datasets.TRANSPOSED in version.forms:
        name = version.info.name
        raise InputError(f"the dataset {name} was put with transpose=True, and cannot change")
    places = np.unique(version.places_of(rows))
    if not len(places := places[~version.is_removed(places)]):
        return None
    for name in filter(datasets.is_coded, version.forms):
        version.array(transaction, name).erase(places)
    version.array(transaction, datasets.REMOVED).write(len(version.removed), places)
    return _grown(version.info, 0, len(places))


def _append(
    given: Fields, columns: Mapping[str, Columns], transaction: Transaction, version: Version
) -> DatasetInfo:
    info, inputs = version.info, datasets.inputs_of(version.info)
    if not capacity.can_grow(info):
        raise InputError(f"the dataset {info.name} cannot grow: {capacity.WHICH_GROW}")
    if given.keys() != inputs.keys() or is_unmixable(given):
        wanted = "one array" if "" in inputs else f"a dict of the arrays {sorted(inputs)!r:.300}"
        raise InputError(f"the items of the dataset {info.name} are {wanted} of numbers")
    grown = _grown(info, count_items(given))
    for name, x in given.items():
        what, form = called("input", name), version.forms[inputs[name]]
        if name in columns:
            x = matched(x, columns[name].names, info, name, what)
            if not (version.count or name in info.columns):
                grown.columns[name].CopyFrom(columns[name])
        largest, coded = info.largest_integers.get(name), info.scheme not in RAW_SCHEMES
        check_codable(info, items := _cast(x, what, form, largest, coded))
        width = math.prod(items.shape[1:])
        version.array(transaction, inputs[name]).write(version.count * width, items)
        norms = row_norms(items.reshape(-1, width))
        version.array(transaction, datasets.NORMS + name).write(version.count, norms)
    for name, largest in largest_integers(given).items():
        if name in info.largest_integers:
            grown.largest_integers[name] = max(largest, info.largest_integers[name])
    return grown


@np.errstate(over="ignore")
def _cast(x: Array, what: str, form: datasets.Form, largest: int | None, coded: bool) -> Array:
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
    if dtype.kind == "f" or coded:
        check_unrounded(largest_integer(x), dtype.name if dtype.kind == "f" else "float64", what)
    items = x.astype(dtype, copy=False)
    if first_non_finite(items) is not None or (dtype.kind in "iu" and not (items == x).all()):
        raise InputError(f"the {what} has values that do not fit the dataset's type, {dtype}")
    return items
