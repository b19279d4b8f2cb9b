"""Checking a task on a dataset's share, and giving a runner the arrays that it needs for it."""

import pickle
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from bacc_common.batch.arrays import Array
from bacc_common.batch.checks import check_choice
from bacc_common.batch.ranking import METRICS
from bacc_common.errors import InputError, NotHeldError
from bacc_common.wire import datasets
from bacc_common.wire.frames import Received
from bacc_proto.worker_pb2 import Call, WorkRequest
from bacc_worker.runner.calls import RunnerCall
from bacc_worker.runner.requests import ALLOWED, DEAD, PATCH, PATCHED, SearchShare
from bacc_worker.shares.store import Store

_SEARCHED = {"items": datasets.ITEMS, "norms": datasets.NORMS, "removed": datasets.REMOVED}


class ShareCall:
    """A call on one version of a share. Raises `NotHeldError` if the worker lacks that version."""

    def __init__(self, store: Store, call: Call) -> None:
        wanted = call.dataset
        if (share := store.shares.get((wanted.layout, wanted.number))) is None:
            raise NotHeldError
        self._share, self._number, self.data_id = share, wanted.number, share.id
        self._version = version = share.version(wanted.stamp)
        is_search = call.HasField("search")
        arrays = _SEARCHED if is_search else datasets.inputs_of(version.info, wanted.transposed)
        if not (arrays and version.views.keys() >= {*arrays.values()}):
            raise InputError("that data holds no such items")
        self.views = {name: version.views[array] for name, array in arrays.items()}
        """The held arrays that the call reads, by the name under which it gets them."""
        self.hides_dead = False
        """Whether to lay another row over each row that holds only removed items."""
        self._groups = next(iter(self.views.values())).shape[0]
        self._rows = call.start, call.stop or self._groups
        if not 0 <= call.start < self._rows[1] <= self._groups:
            raise InputError(
                f"a share of {self._groups} rows has no rows {call.start} to {call.stop}"
            )

    def scan(self, request: Received[WorkRequest]) -> RunnerCall:
        call, info, shape = request.head.call, self._version.info, self.views["items"].shape
        k, metric, arrays = call.search.k, call.search.metric, {"": request["input"]}
        check_choice("metric", metric, METRICS)
        if not 0 <= k <= shape[0]:
            raise InputError(f"that data cannot be searched for its best {k} items")
        if len(shape) != 2 or arrays[""].shape[1:] != shape[1:]:
            raise InputError(f"queries of shape {arrays[''].shape} do not fit the items")
        if "allowed" in request.tensors:
            arrays[ALLOWED] = request["allowed"]
        block = datasets.raw_block(info, self._number)
        places = None if block is None else range(block, datasets.count_of(info), info.blocks)
        scan = SearchShare(
            self.data_id, self.views, *self._rows, places, k, metric, call.with_products
        )
        return RunnerCall(datasets.SEARCH, pickle.dumps(scan), arrays)

    @contextmanager
    def lending(self, call: RunnerCall) -> Iterator[None]:
        """Give a call the share's files, which stay readable in this version during the block."""
        arrays = [view.array for view in self.views.values()]
        with self._share.reading(self._version.info.stamp) as (rows, patch):
            more = {PATCH + array: patch[array] for array in arrays if array in patch}
            if more:
                more[PATCHED] = rows
            if self.hides_dead and 0 < len(dead := self._dead()) < self._groups:
                more[DEAD] = dead
            call.data = self.data_id, {array: self._share.files[array] for array in arrays}
            call.arrays = {**call.arrays, **more}
            yield

    def _dead(self) -> Array:
        info, size = self._version.info, self._version.views[datasets.REMOVED].nbytes
        removed = np.frombuffer(self._share.files[datasets.REMOVED].read(0, size), np.int64)
        groups, counts = np.unique(removed // info.blocks, return_counts=True)
        members = np.minimum(datasets.count_of(info) - groups * info.blocks, info.blocks)
        dead: Array = groups[counts == members]
        return dead
