"""The RPCs that run a job: `Compute`, which streams, and `ComputeUnary`."""

import time
from collections.abc import Awaitable, Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from bacc_common.batch.fields import each, fields_of, is_unmixable
from bacc_common.batch.result import Result
from bacc_common.errors import InputError, LimitError
from bacc_common.wire.datasets import SEARCH
from bacc_common.wire.frames import PARAMS, Assembler, Received
from bacc_common.wire.messages import options_from_message, result_to_message
from bacc_common.wire.packed import flattened
from bacc_common.wire.params import encode_params
from bacc_common.wire.tensors import to_message
from bacc_master.api.interim import InterimSender
from bacc_master.api.job_stream import JobStream
from bacc_master.api.state import MasterState
from bacc_master.execution.request import JobRequest
from bacc_master.jobs.list_results import only_arrays
from bacc_master.reservations import CountedJob
from bacc_master.timeouts import within
from bacc_proto import master_pb2 as pb
from bacc_proto.dataset_pb2 import DatasetReference

_MOST_INT32 = 2**31 - 1
_TOO_SLOW = "the input took longer than job_timeout to arrive"

_Head = pb.ComputeRequest | pb.ComputeUnaryRequest


class ComputeHandlers:
    """Receives jobs, has them run, and sends their results."""

    def __init__(self, master: MasterState) -> None:
        self._master = master

    async def compute(self, context: Any) -> None:
        self._master.may_decline(context)
        arrived = time.monotonic()
        stream = JobStream(context, self._master.usage, self._master.count_bytes)

        async def respond(result: Result, next_part_items: int = 0) -> None:
            began = time.monotonic()
            report, tensors = result_to_message(readable(result), with_item_errors)
            report.next_part_items = next_part_items
            await stream.send(pb.ComputeResponse(report=report), tensors)
            self._master.metrics.stages.add(time.monotonic() - began, "respond")

        with self._master.job(self._master.registry.has_batches) as reservation, stream:
            receiving = stream.receive_only(partial(self._admit, reservation))
            request = await within(self._master.limits.job_timeout, receiving, _TOO_SLOW)
            job = _job_request(request, arrived, reservation)
            with_item_errors, interim = request.head.with_item_errors, request.head.interim
            readable = _readable_by(request.head, job)
            stream.prepare_for_results(interim=interim)
            async with InterimSender(respond) as sender:
                result = await self._run(replace(job, interim=sender.offer) if interim else job)
            next_part_items = min(job.next_part_items, _MOST_INT32)
            del job, request  # the input need not outlive a slow download
            await respond(result, next_part_items)
            reservation.outcome = str(result.stop_reason)

    async def compute_unary(
        self, request: pb.ComputeUnaryRequest, context: Any
    ) -> pb.ComputeUnaryResponse:
        self._master.may_decline(context)
        arrived = time.monotonic()
        self._master.count_bytes(request.ByteSize(), "received")
        with self._master.job(self._master.registry.merges(request.function)) as reservation:
            assembler = Assembler(
                pb.ComputeUnaryRequest, self._master.limits.max_rank, as_floats=True
            )
            assembler.begin(request, partial(self._admit, reservation))
            job = _job_request(assembler.finish(), arrived, reservation)
            result = _readable_by(request, job)(await self._run(job))
            result = replace(result, values=each(flattened, result.values))
            report, arrays = result_to_message(result, request.with_item_errors)
            as_values = not any(tensor.raw_data for tensor in (request.input, *request.inputs))
            every = [array for given in arrays.values() for array in fields_of(given).values()]
            size = sum(
                a.size * 8 if as_values and a.dtype.kind in "biuf" else a.nbytes for a in every
            )
            if size > (limit := self._master.limits.max_message_bytes):
                raise LimitError(
                    f"the result has {size} bytes, over ComputeUnary's limit of "
                    f"{limit}; call Compute, which streams"
                )
            tensors: Any = {
                field: [
                    to_message(array, name, as_values=as_values) for name, array in given.items()
                ]
                if isinstance(given, dict)
                else to_message(given, as_values=as_values)
                for field, given in arrays.items()
            }
            self._master.count_bytes(size, "sent")
            reservation.outcome = str(result.stop_reason)
            return pb.ComputeUnaryResponse(report=report, **tensors)

    def _run(self, job: JobRequest) -> Awaitable[Result]:
        x = job.x
        return (
            self._master.queries.run(job, x)
            if isinstance(x, DatasetReference)
            else self._master.jobs.run(job)
        )

    def _admit(self, reservation: CountedJob, head: _Head, size: int) -> None:
        """Admit a job from its head, refusing what can be refused before its input is received."""
        reservation.admit_input(head, size)
        reservation.check_headroom(size)
        if head.HasField("search"):
            reservation.function = SEARCH
            return
        if head.HasField("dataset"):  # whose workers may be yet to come back
            if self._master.registry.offers(head.function):
                reservation.function = head.function
            return
        group = self._master.registry.group(head.function)
        reservation.function = head.function
        if not group.merges:
            reservation.count_as_unmerged()


def _job_request(request: Received[Any], arrived: float, reservation: CountedJob) -> JobRequest:
    head, params = request.head, request.tensors.get(PARAMS)
    if params is not None:
        head.options.ClearField("params")
    if (options := options_from_message(head.options)).params:
        params = np.frombuffer(encode_params(options.params), np.uint8)
    if head.HasField("search"):
        if not head.HasField("dataset") or head.function or params is not None:
            raise InputError("a search names a dataset, and has no function or parameters")
        job = JobRequest(SEARCH, head.dataset, options, None, arrived, reservation)
        rows = request.tensors.get("rows")
        return replace(job, search=head.search, queries=request["input"], rows=rows)
    if "rows" in request.tensors:
        raise InputError("rows apply only to a search")
    if head.HasField("dataset") and request.tensors.keys() - {PARAMS}:
        raise InputError("a job has either an input or a dataset, not both")
    x = head.dataset if head.HasField("dataset") else request.batch("input")
    job = JobRequest(head.function, x, options, params, arrived, reservation)
    if isinstance(head, pb.ComputeRequest):
        job.part = head.part if head.HasField("part") else None
        job.tensor_types = dict(head.tensor_types)
    return job


def _readable_by(head: _Head, job: JobRequest) -> Callable[[Result], Result]:
    """Return the conversion of a job's results to a form that its client reads."""
    if head.with_lists or (not isinstance(job.x, DatasetReference) and is_unmixable(job.x)):
        return lambda result: result
    return partial(only_arrays, advice="set with_lists in the request")
