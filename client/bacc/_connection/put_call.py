"""The call that uploads a dataset.

It reads one slab at a time, so the data may be memory-mapped.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from bacc._connection.bidi_call import BidiCall, BidiRoute
from bacc._connection.values import as_arrays, columns_of
from bacc_common.batch.arrays import (
    Array,
    check_unrounded,
    first_non_finite,
    non_finite_error,
)
from bacc_common.batch.checks import check_choice, check_name
from bacc_common.batch.fields import called, count_items, largest_integers
from bacc_common.codes.arrange import similar_order
from bacc_common.codes.grouping import Grouping, spans
from bacc_common.codes.options import Options
from bacc_common.codes.schemes import RAW_SCHEMES
from bacc_common.errors import InputError
from bacc_common.wire import datasets
from bacc_common.wire.frames import to_frames
from bacc_common.wire.messages import options_to_message
from bacc_common.wire.tensors import declare
from bacc_proto.dataset_pb2 import DatasetInfo
from bacc_proto.master_pb2 import PutPlan, PutRequest, PutResponse


class PutCall:
    """The call for one `put`: its validated arguments, and the frames that carry its data."""

    def __init__(
        self,
        name: str,
        x: Any,
        scheme: str,
        blocks: int | None,
        arrange: str | None,
        transpose: bool,
    ) -> None:
        check_choice("scheme for a dataset", scheme, datasets.SCHEMES)
        self._fields, self._columns = as_arrays(x, may_be_empty=True), columns_of(x)
        raw = scheme in RAW_SCHEMES
        # An affine function, which is what parity is for, gains nothing from arranging.
        arrange = arrange or ("none" if scheme == "parity" or transpose else "similar")
        options = Options(scheme, blocks, arrange)
        self._arranged, self._transpose = arrange == "similar" and not raw, transpose
        if transpose and (self._arranged or self._fields.get("", np.empty(0)).ndim != 2):
            raise InputError("transpose=True needs a single matrix that is not arranged")
        self._largest = largest_integers(self._fields)
        for field, size in () if raw else self._largest.items():
            check_unrounded(size, "float64", called("input", field))
        message = options_to_message(options)
        message.scheme = scheme
        items = count_items(self._fields)
        self._plan = PutPlan(name=check_name("dataset", name), options=message, items=items)

    def run(self, route: BidiRoute) -> None:
        """Agree the number of blocks with a master, and then upload the data to it."""

        def talk(call: BidiCall[PutResponse]) -> None:
            layout = call.ask(to_frames(PutRequest(plan=self._plan), {})).head
            call.ask(self._frames(layout))

        route.exchange(PutResponse, talk)

    def _frames(self, layout: PutResponse) -> Iterator[bytes]:
        coded = {datasets.ITEMS + name: array for name, array in self._fields.items()}
        if self._transpose:
            coded[datasets.TRANSPOSED] = self._fields[""].T
        declared = [declare(_type(array), array.shape, name) for name, array in coded.items()]
        order = self._order(layout.blocks) if self._arranged and self._plan.items else None
        if order is not None:
            declared.append(declare(order.dtype, order.shape, datasets.ORDER))
        contents = DatasetInfo(
            arrays=declared, largest_integers=self._largest, columns=self._columns
        )
        yield from to_frames(PutRequest(contents=contents), {})
        for name, array in coded.items() if self._plan.items else ():
            for slab in self._slabs(name, array, order, layout):
                yield from to_frames(PutRequest(), {"slab": slab})
        if order is not None:
            for start in range(0, len(order), step := max(layout.max_slab_bytes // 8, 1)):
                yield from to_frames(PutRequest(), {"slab": order[start : start + step]})

    def _slabs(
        self, name: str, array: Array, order: Array | None, layout: PutResponse
    ) -> Iterator[Array]:
        dtype = _type(array)
        grouping = Grouping(array.reshape(len(array), -1), layout.blocks, order)
        size = max(layout.max_slab_bytes // (layout.blocks * dtype.itemsize), 1)
        for groups, columns in spans(grouping.groups, grouping.width, size):
            index = grouping.index(groups).ravel()
            rows = np.ascontiguousarray(grouping.items[index, columns], dtype)
            if (bad := first_non_finite(rows)) is not None:
                what = called("input", name.removeprefix(datasets.ITEMS))
                raise non_finite_error(rows[bad], index[bad], what)
            yield rows.reshape(layout.blocks, -1)

    @np.errstate(all="ignore")
    def _order(self, blocks: int) -> Array:
        for name, array in self._fields.items():
            if (bad := first_non_finite(array)) is not None:
                raise non_finite_error(array[bad], bad, called("input", name))
        tables = [array.reshape(len(array), -1) for array in self._fields.values()]
        items = tables[0] if len(tables) == 1 else np.hstack(tables)
        items = items.view(np.uint8) if items.dtype.kind == "b" else items
        return similar_order(items, blocks).astype(np.int64)


def _type(array: Array) -> np.dtype[Any]:
    """Return the type that an array is stored in: its own, unless that is wider than 64 bits."""
    return np.dtype(np.float64) if array.itemsize > 8 else array.dtype.newbyteorder("<")
