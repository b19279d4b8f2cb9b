"""The calls that edit, read and reshard a dataset."""

import secrets
from typing import Any

import numpy as np

from bacc._connection.bidi_call import BidiCall, BidiRoute
from bacc._connection.values import as_arrays, as_rows, columns_of
from bacc_common.batch.arrays import Array
from bacc_common.batch.fields import bare_or_dict, count_items, fields_of, rows_of
from bacc_common.codes.options import Options
from bacc_common.errors import InputError
from bacc_common.wire.frames import Tensors, batch_fields, to_frames
from bacc_proto.master_pb2 import (
    EditRequest,
    EditResponse,
    ReadRequest,
    ReadResponse,
    ReshardRequest,
    ReshardResponse,
)


def append(route: BidiRoute, name: str, items: Any) -> Array:
    """Append items, and return their row numbers."""
    fields = as_arrays(items)
    tensors = batch_fields("input", fields)
    first = _edit(route, EditRequest(name=name, columns=columns_of(items)), tensors)
    return np.arange(first, first + count_items(fields))


def remove(route: BidiRoute, name: str, rows: Any) -> None:
    if (numbers := as_rows(rows).reshape(-1)).dtype.kind == "b":
        raise InputError("rows must be integers, not bool; for a mask, pass np.flatnonzero(mask)")
    if len(numbers):
        _edit(route, EditRequest(name=name), {"rows": numbers})


def read(route: BidiRoute, name: str, rows: Any) -> Any:
    """Return the items of some rows, as NumPy's indexing would."""
    wanted = as_rows(rows)
    found, items = read_all(route, name, {"rows": wanted.reshape(-1)})
    if wanted.dtype.kind == "b" or np.array_equal(wanted, found):
        return items
    positions = found.searchsorted(wanted.astype(np.int64))
    return bare_or_dict(rows_of(fields_of(items), positions))


def read_all(route: BidiRoute, name: str, among: Tensors | None = None) -> tuple[Array, Any]:
    """Return the row numbers in ascending order, and their items."""

    def talk(call: BidiCall[ReadResponse]) -> tuple[Array, Any]:
        first = call.ask(to_frames(ReadRequest(name=name), among or {}))
        rows, forms = first.tensors["rows"], first.batch("output").items()
        items = {field: np.empty((len(rows), *x.shape[1:]), x.dtype) for field, x in forms}
        left = len(rows)
        while left:
            some = call.ask(iter(()))
            for field, values in some.batch("output").items():
                items[field][rows.searchsorted(some["rows"])] = values
            left -= len(some["rows"])
        return rows, bare_or_dict(items)

    return route.exchange(ReadResponse, talk)


def reshard(route: BidiRoute, name: str, blocks: int | None) -> None:
    head = ReshardRequest(name=name, blocks=Options(blocks=blocks).blocks)
    route.exchange(ReshardResponse, lambda call: call.ask(to_frames(head, {})))


def _edit(route: BidiRoute, head: EditRequest, tensors: Tensors) -> int:
    """Apply an edit, and return the dataset's number of rows before it.

    A random id makes the edit happen only once, even if it is retried on another master.
    """
    head.id = secrets.randbits(62) + 1
    response = route.exchange(EditResponse, lambda call: call.ask(to_frames(head, tensors)))
    return response.head.first_row
