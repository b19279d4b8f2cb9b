"""Putting a dataset: it is encoded as it arrives, and the master holds one slab at a time."""

import asyncio
import math
import time
import uuid

import numpy as np

from bacc_common.data.arrays import Array, first_non_finite
from bacc_common.data.checks import check_amount, check_choice, check_name
from bacc_common.errors import DeadlineError, InputError, UnavailableError
from bacc_common.job.options import Options
from bacc_common.schemes import make_scheme
from bacc_common.service.limits import Reservation, Usage
from bacc_common.transport.stream import MessageStream
from bacc_common.wire import datasets
from bacc_common.wire.frames import Received
from bacc_common.wire.messages import options_from_message
from bacc_common.wire.tensors import declare
from bacc_master.datasets.catalogue import ABANDONED, Catalogue
from bacc_master.datasets.copies import Copy
from bacc_master.datasets.encoding import RowNorms
from bacc_master.datasets.quorums import spare_shares
from bacc_master.datasets.upload import Upload
from bacc_proto.dataset_pb2 import DatasetInfo, DatasetStatus
from bacc_proto.master_pb2 import PutPlan, PutRequest, PutResponse

_SLAB_BYTES = 8 * 2**20


class Put:
    """The handler of one client's `Put` stream."""

    def __init__(self, stream: MessageStream[PutRequest], usage: Usage) -> None:
        self._stream, self._usage, self._limits = stream, usage, usage.limits

    async def run(self, catalogue: Catalogue) -> DatasetStatus:
        """Receive, encode and store the dataset, replacing any other of the same name."""
        plan = (await self._receive()).head.plan
        able = await catalogue.takers()
        info = self._plan(plan, len(able))
        room = self._limits.max_buffered_bytes * info.blocks / (info.blocks + info.shares) / 2
        slab_bytes = int(min(_SLAB_BYTES, self._limits.max_job_bytes, room))
        response = PutResponse(blocks=info.blocks, shares=info.shares, max_slab_bytes=slab_bytes)
        await self._stream.send(response, {})

        contents = (await self._receive(idle=True)).head.contents  # the client may be arranging
        encoder = declare(self._encoder.dtype, self._encoder.shape, datasets.ENCODER)
        info.arrays.extend([*contents.arrays, encoder])
        info.largest_integers.update(contents.largest_integers)
        info.offset_ratio = check_amount("offset_ratio", min(contents.offset_ratio, 1e9))
        datasets.check_contents(info)
        takers = dict(zip(able, range(info.shares), strict=False))
        _declare_history(info)
        self._limits.check("max_rank", max(len(a.shape) for a in info.arrays), "a tensor's rank is")
        info.generation = catalogue.next_generation(info.name)
        with catalogue.putting(info), Upload(info, takers, self._limits.stall_timeout) as upload:
            await upload.declare()
            for name, form in datasets.share_forms(info).items():
                if not name.startswith(datasets.NORMS):  # which go with their items
                    await self._pass_on(info, name, form, upload)
            await upload.confirm()
            _check_enough(info, upload)
            began = time.monotonic()
            await upload.keep()
            _check_enough(info, upload)
            if time.monotonic() - began > 0.9 * ABANDONED:
                raise UnavailableError("the put took so long to end that its shares may be gone")
        copy = Copy(info)
        copy.holders = {share: worker for worker, share in upload.workers.items()}
        return copy.status()

    def _plan(self, plan: PutPlan, workers: int) -> DatasetInfo:
        check_name("dataset", plan.name)
        given = options_from_message(plan.options)
        name = given.scheme if plan.options.HasField("scheme") else datasets.SCHEMES[0]
        check_choice("scheme for a dataset", name, datasets.SCHEMES)
        if plan.items < 1:
            raise InputError("a dataset needs at least one item")
        if not workers:
            raise UnavailableError("no worker can hold a dataset; start some with `bacc worker`")
        scheme = make_scheme(Options(name, given.blocks, points=given.points), workers, plan.items)
        self._encoder = scheme.encoder
        return DatasetInfo(
            name=plan.name,
            id=uuid.uuid4().hex,
            scheme=name,
            points=given.points,
            blocks=scheme.blocks,
            shares=scheme.shares,
        )

    async def _pass_on(
        self, info: DatasetInfo, name: str, form: datasets.Form, upload: Upload
    ) -> None:
        if name == datasets.ENCODER:
            return await upload.send_whole(name, self._encoder)
        if name == datasets.HISTORY:
            return await upload.send_whole(name, np.zeros(form[1], form[0]))
        norms = None
        if name.startswith(datasets.ITEMS):
            norms = RowNorms(info.blocks, math.prod(form[1][1:]))
        left, coded = math.prod(form[1]), datasets.is_coded(name)
        while left:
            _check_enough(info, upload)
            with Reservation(self._usage) as reservation:
                slab = (await self._receive(reservation))["slab"]
                rows = (info.blocks,) if coded else ()
                if slab.dtype != form[0] or slab.shape[:-1] != rows or slab.ndim != len(rows) + 1:
                    raise InputError(f"a slab of {name!r} is {slab.dtype} of shape {slab.shape}")
                if slab.shape[-1] > left:
                    raise InputError(f"more values came for {name!r} than were declared")
                _check_values(info, name, slab)
                left -= slab.shape[-1]
                if coded:
                    reservation.reserve(slab.nbytes * info.shares // info.blocks)
                    await upload.send_blocks(name, self._encoder, slab, norms)
                else:
                    await upload.send_whole(name, slab)
        return None

    async def _receive(
        self, reservation: Reservation | None = None, *, idle: bool = False
    ) -> Received[PutRequest]:
        def admit(head: PutRequest, size: int) -> None:
            if reservation:
                reservation.admit_input(head, size)
            elif size:
                raise InputError("a slab came before the plan and the contents")

        try:
            async with asyncio.timeout(self._limits.job_timeout):
                request = await self._stream.receive(admit, idle=idle)
        except TimeoutError:
            raise DeadlineError("the dataset's contents took longer than job_timeout") from None
        if request is None:
            raise InputError("the stream ended before the dataset was whole")
        return request


def _declare_history(info: DatasetInfo) -> None:
    """Declare the arrays that searches, edits and exact repair need: the norms and the history."""
    count, floats = datasets.count_of(info), np.dtype(np.float64)
    norms = [declare(floats, (count,), datasets.NORMS + name) for name in datasets.inputs_of(info)]
    info.arrays.extend([*norms, declare(np.dtype(np.int64), (1, 3), datasets.HISTORY)])
    datasets.check_contents(info)


def _check_values(info: DatasetInfo, name: str, slab: Array) -> None:
    if first_non_finite(slab) is not None:
        raise InputError(f"{name!r} holds NaN or infinity, which coding would spread")
    if name in (datasets.ORDER, datasets.SAMPLE_GROUPS):
        items = next(iter(datasets.inputs_of(info).values()))
        forms = datasets.forms_of(info) if name == datasets.ORDER else datasets.share_forms(info)
        if slab.min() < 0 or slab.max() >= forms[items][1][0]:
            raise InputError(f"{name!r} holds a number that is out of range")


def _check_enough(info: DatasetInfo, upload: Upload) -> None:
    if spare_shares(info, upload.workers.values()) < 0:
        raise UnavailableError(
            f"only {len(upload.workers)} of {info.shares} workers took their shares, "
            f"too few for {info.blocks} blocks"
        )
