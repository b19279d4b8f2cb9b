"""Putting a dataset: it is written to the database as it arrives, then loaded on the workers."""

import asyncio
import math
import time
from functools import partial

import numpy as np

from bacc_common.batch.arrays import Array, check_unrounded, first_non_finite, largest_integer
from bacc_common.batch.checks import check_choice, check_name
from bacc_common.batch.fields import check_names
from bacc_common.codes.schemes import RAW_SCHEMES
from bacc_common.errors import InputError
from bacc_common.service.limits import Reservation, Usage
from bacc_common.wire import datasets
from bacc_common.wire.frames import Received
from bacc_common.wire.messages import options_from_message
from bacc_common.wire.stream import MessageStream
from bacc_common.wire.tensors import declared_form
from bacc_master.datasets import capacity
from bacc_master.datasets.cache import Cache
from bacc_master.datasets.encoding import check_codable
from bacc_master.datasets.ingest import Extent, Interleaver, begin_dataset, write_extents
from bacc_master.datasets.layouts import available_workers, lay_out
from bacc_master.storage.database import Transaction
from bacc_master.storage.versions import NO_PLACES, Version
from bacc_master.timeouts import within
from bacc_proto.dataset_pb2 import DatasetInfo
from bacc_proto.master_pb2 import PutRequest, PutResponse

_SLAB_BYTES = 8 * 2**20
_SKIPPED = "sample", "sample_groups"
_TOO_SLOW = "the dataset's contents took longer than job_timeout"


class Put:
    """The handler of one client's `Put` stream."""

    def __init__(self, stream: MessageStream[PutRequest], usage: Usage, cache: Cache) -> None:
        self._stream, self._usage, self._limits, self._cache = stream, usage, usage.limits, cache
        self._writing: asyncio.Task[None] | None = None

    async def run(self) -> DatasetInfo:
        """Receive and store the dataset, replacing any other of the same name."""
        cache, catalogue = self._cache, self._cache.catalogue
        plan = (await self._receive()).head.plan
        options = options_from_message(plan.options)
        scheme = options.scheme if plan.options.HasField("scheme") else datasets.SCHEMES[0]
        check_choice("scheme for a dataset", scheme, datasets.SCHEMES)
        info = DatasetInfo(name=check_name("dataset", plan.name), scheme=scheme)
        info.points, info.generation = options.points, time.time_ns()
        workers = await available_workers(cache)
        encoder = lay_out(info, options.blocks, len(workers), max(plan.items, 1))
        size = int(
            min(_SLAB_BYTES, self._limits.max_job_bytes, self._limits.max_buffered_bytes / 4)
        )
        answer = PutResponse(blocks=info.blocks, shares=info.shares, max_slab_bytes=size)
        await self._stream.send(answer, {})

        contents = (await self._receive(idle=True)).head.contents  # the client may be arranging
        info.arrays.extend(array for array in contents.arrays if array.name not in _SKIPPED)
        info.largest_integers.update(contents.largest_integers)
        info.columns.MergeFrom(contents.columns)
        _check_contents(info)
        self._limits.check("max_rank", max(len(a.shape) for a in info.arrays), "a tensor's rank is")
        begin_dataset(info)
        for worker in workers[: info.shares]:
            worker.check_room(capacity.share_bytes(info))
        version = Version(info, encoder, NO_PLACES)
        async with catalogue.draft(info.id):
            try:
                for array in contents.arrays:
                    await self._store(info, array.name, declared_form(array))
            finally:
                await self._written()
            await catalogue.database.read(partial(_check_order, version))
            await cache.prepare(info, lambda _: version, workers)
            await catalogue.publish(info.id, info.name, lambda _: version)
        return info

    async def _store(self, info: DatasetInfo, name: str, form: datasets.Form) -> None:
        """Receive an array, and write each slab while the next arrives."""
        (dtype, shape), rows = form, (info.blocks,) if datasets.is_coded(name) else ()
        size = -(-shape[0] // math.prod(rows)) * math.prod(shape[1:])
        interleaver, seen = Interleaver(info, name) if rows else None, 0

        def extents(slab: Array, start: int) -> list[Extent]:
            _check_values(info, name, slab)
            return interleaver.feed(slab) if interleaver else [(name, start, slab)]

        while seen < size:
            with Reservation(self._usage) as reservation:
                slab = (await self._receive(reservation))["slab"]
                if slab.dtype != dtype or slab.shape[:-1] != rows or slab.ndim != len(rows) + 1:
                    raise InputError(f"a slab of {name!r} is {slab.dtype} of shape {slab.shape}")
                if seen + slab.shape[-1] > size:
                    raise InputError(f"more values came for {name!r} than were declared")
                if name not in _SKIPPED:
                    own = await asyncio.to_thread(extents, slab, seen)
                    await self._written()
                    write = partial(write_extents, info=info, extents=own)
                    writing = self._cache.catalogue.write_draft(info.id, write)
                    self._writing = asyncio.create_task(writing)
                seen += slab.shape[-1]

    async def _written(self) -> None:
        if writing := self._writing:
            self._writing = None
            await writing

    async def _receive(
        self, reservation: Reservation | None = None, *, idle: bool = False
    ) -> Received[PutRequest]:
        def admit(head: PutRequest, size: int) -> None:
            if reservation:
                reservation.admit_input(head, size)
            elif size:
                raise InputError("a slab came before the plan and the contents")

        receiving = self._stream.receive(admit, idle=idle)
        if (request := await within(self._limits.job_timeout, receiving, _TOO_SLOW)) is None:
            raise InputError("the stream ended before the dataset was whole")
        return request


def _check_contents(info: DatasetInfo) -> None:
    forms, inputs = datasets.forms_of(info), datasets.inputs_of(info)
    if inputs.keys() != {""}:
        check_names(inputs, "dataset")
    counts = {forms[array][1][0] for array in inputs.values()}
    known = {*inputs.values(), datasets.TRANSPOSED, datasets.ORDER}
    if len(counts) != 1 or len(forms) != len(info.arrays) or not forms.keys() <= known:
        raise InputError(f"a dataset cannot consist of {[*forms]!r:.300} with those shapes")
    if forms.get(datasets.ORDER, ("i8", (*counts,))) != ("i8", (*counts,)):
        raise InputError("a dataset's order must have an INT64 for each item")
    if datasets.TRANSPOSED in forms:
        dtype, shape = forms.get(datasets.ITEMS, (None, ()))
        is_turned = len(shape) == 2 and forms[datasets.TRANSPOSED] == (dtype, shape[::-1])
        if datasets.ORDER in forms or not is_turned:
            raise InputError("only a single matrix that is not arranged can be transposed")
    if counts == {0} and not capacity.can_grow(info):
        raise InputError(f"the input is empty, and could not grow: {capacity.WHICH_GROW}")
    for name, columns in info.columns.items():
        if name not in inputs or forms[inputs[name]][1][1:] != (len(columns.names),):
            raise InputError(f"the names of the columns do not fit the input {name!r:.80}")


def _check_values(info: DatasetInfo, name: str, slab: Array) -> None:
    if first_non_finite(slab) is not None:
        raise InputError(f"{name!r} holds NaN or infinity, which coding would spread")
    if info.scheme not in RAW_SCHEMES:
        check_unrounded(largest_integer(slab), "float64")
    check_codable(info, slab)


def _check_order(version: Version, transaction: Transaction) -> None:
    if datasets.ORDER in version.forms:
        order = version.array(transaction, datasets.ORDER).values(0, version.count)
        if not np.array_equal(np.sort(order), np.arange(version.count)):
            raise InputError("a dataset's order must have each row number once")
