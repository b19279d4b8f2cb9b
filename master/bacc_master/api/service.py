"""The Master service: its RPCs, and its life from start to stop."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractAsyncContextManager, asynccontextmanager, nullcontext
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from bacc_common import __version__
from bacc_common.batch.fields import each, fields_of, is_unmixable
from bacc_common.batch.result import Result
from bacc_common.errors import (
    DeadlineError,
    DeclinedError,
    InputError,
    LimitError,
    UnknownFunctionError,
)
from bacc_common.service.inbound import accept
from bacc_common.service.limits import Reservation
from bacc_common.service.old_stores import warn_of_old_files
from bacc_common.service.resources import collect_rarely
from bacc_common.service.server import Server, ServerConfig
from bacc_common.transport.channels import MAY_DECLINE
from bacc_common.wire.datasets import SEARCH
from bacc_common.wire.frames import PARAMS, Assembler, M, Received
from bacc_common.wire.messages import (
    options_from_message,
    result_to_message,
    stop_reason_from_message,
)
from bacc_common.wire.packed import flattened
from bacc_common.wire.params import encode_params
from bacc_common.wire.stream import MessageStream
from bacc_common.wire.tensors import to_message
from bacc_master.api.counting import CountedJob
from bacc_master.api.inference.calls import Inference
from bacc_master.api.inference.grpc_service import InferenceService
from bacc_master.api.inference.models import Models
from bacc_master.api.interim import InterimSender
from bacc_master.api.job_stream import JobStream
from bacc_master.datasets.cache import Cache
from bacc_master.datasets.edits import run_edit
from bacc_master.datasets.functions import FunctionQueries
from bacc_master.datasets.layouts import reshard
from bacc_master.datasets.put import Put
from bacc_master.datasets.reading import read_responses
from bacc_master.datasets.runner import DatasetJobs
from bacc_master.datasets.search import Searches
from bacc_master.datasets.upkeep import Upkeep
from bacc_master.execution.collector import Collector
from bacc_master.execution.request import JobRequest
from bacc_master.execution.runner import Jobs
from bacc_master.jobs.list_results import only_arrays
from bacc_master.metrics import Metrics
from bacc_master.storage.catalogue import Catalogue
from bacc_master.storage.database import Database
from bacc_master.storage.opening import open_database
from bacc_master.training.training_run import TrainingRun
from bacc_master.workers.engine import ClusterEngine
from bacc_master.workers.registry import Registry
from bacc_proto import master_pb2 as pb
from bacc_proto.dataset_pb2 import DatasetReference

_MOST_INT32 = 2**31 - 1


async def serve_master(
    config: ServerConfig,
    store: str,
    ready: Callable[[Server], None] | None = None,
    http_port: int | None = None,
) -> None:
    """Run a master until SIGTERM or SIGINT, then finish the jobs under way.

    `store` is the folder or the URL of its database.
    """
    server = Server(config, pb.DESCRIPTOR.services_by_name["Master"])
    database = open_database(store)
    service = MasterService(server, database)
    await service.upkeep.start()
    # Enough threads that a small job's arithmetic does not queue behind that of large ones.
    asyncio.get_running_loop().set_default_executor(ThreadPoolExecutor(64))
    chores = [asyncio.create_task(c) for c in (service.registry.sweep(), service.upkeep.run())]
    try:
        # The HTTP port closes last, because its requests are among those that the drain waits for.
        async with (
            _http(service.inference, config, http_port),
            server.listening(service, InferenceService(service.inference).as_guest()),
        ):
            logging.getLogger("bacc").info("Datasets are kept in %s", database.name)
            warn_of_old_files(Path(store))
            collect_rarely()
            await server.set_ready(True)
            if ready:
                ready(server)
            await server.stopping.wait()
    finally:
        for chore in chores:
            chore.cancel()
        await service.registry.close()
        database.close()


def _http(
    inference: Inference, config: ServerConfig, port: int | None
) -> AbstractAsyncContextManager[None]:
    if port is None:
        return nullcontext()
    if not (find_spec("httptools") and find_spec("orjson")):
        raise InputError(
            "--http-port needs httptools and orjson: install bacc with its `serve` extra"
        )
    from bacc_master.api.inference.http_server import serving_http

    return serving_http(inference, config, port)


class MasterService:
    """The handlers of the Master service's RPCs, with the master's state that they share."""

    def __init__(self, server: Server, database: Database) -> None:
        self._limits, self._usage = server.config.limits, server.usage
        self._metrics = Metrics(server.metrics)
        self._metrics.jobs_in_flight.set_function(lambda: self._usage.jobs)
        self._metrics.buffered_bytes.set_function(lambda: self._usage.bytes)
        self._count_bytes = self._metrics.byte_counter("client")
        self._engine = engine = ClusterEngine(self._metrics, self._usage)
        self.registry = Registry(server.config, self._metrics, engine)
        patience = self._limits.stall_timeout
        self._cache = Cache(Catalogue(database), self.registry, self._metrics, patience)
        self.upkeep = Upkeep(self._cache, self._metrics)
        collector = Collector(engine, self._limits, self._metrics)
        self._jobs = Jobs(collector, self.registry)
        searches = Searches(engine, self._usage, self._metrics)
        functions = FunctionQueries(collector, self.registry, self._jobs)
        self._queries = DatasetJobs(self._cache, searches, functions, self._usage)
        self._job = partial(CountedJob, self._metrics)
        models = Models(self.registry, self._usage)
        self.inference = Inference(models, self._jobs, self._usage, self._metrics)

    async def compute(self, context: Any) -> None:
        self._may_decline(context)
        arrived = time.monotonic()
        stream = JobStream(context, self._usage, self._count_bytes)

        async def respond(result: Result, next_part_items: int = 0) -> None:
            began = time.monotonic()
            report, tensors = result_to_message(readable(result), with_item_errors)
            report.next_part_items = next_part_items
            await stream.send(pb.ComputeResponse(report=report), tensors)
            self._metrics.stages.add(time.monotonic() - began, "respond")

        with (
            Reservation(self._usage) as reservation,
            self._job(reservation, self.registry.has_batches) as labels,
            stream,
        ):
            try:
                async with asyncio.timeout(self._limits.job_timeout):
                    request = await stream.receive(partial(self._admit, labels, reservation))
                    await stream.expect_end()
            except TimeoutError:
                raise DeadlineError("the input took longer than job_timeout to arrive") from None
            if request is None:
                raise InputError("the stream ended before a request came")
            job = _job_request(request, arrived, reservation)
            with_item_errors, interim = request.head.with_item_errors, request.head.interim
            readable = _readable_by(request.head, job)
            stream.prepare_for_results(interim=interim)
            async with InterimSender(respond) as sender:
                result = await self._run(replace(job, interim=sender.offer) if interim else job)
            next_part_items = min(job.next_part_items, _MOST_INT32)
            del job, request  # the input need not outlive a slow download
            await respond(result, next_part_items)
            labels.outcome = str(result.stop_reason)

    async def compute_unary(
        self, request: pb.ComputeUnaryRequest, context: Any
    ) -> pb.ComputeUnaryResponse:
        self._may_decline(context)
        arrived = time.monotonic()
        self._count_bytes(request.ByteSize(), "received")
        with (
            Reservation(self._usage) as reservation,
            self._job(reservation, self.registry.merges(request.function)) as labels,
        ):
            assembler = Assembler(pb.ComputeUnaryRequest, self._limits.max_rank, as_floats=True)
            assembler.begin(request, partial(self._admit, labels, reservation))
            job = _job_request(assembler.finish(), arrived, reservation)
            result = _readable_by(request, job)(await self._run(job))
            result = replace(result, values=each(flattened, result.values))
            report, arrays = result_to_message(result, request.with_item_errors)
            as_values = not any(tensor.raw_data for tensor in (request.input, *request.inputs))
            every = [array for given in arrays.values() for array in fields_of(given).values()]
            size = sum(
                a.size * 8 if as_values and a.dtype.kind in "biuf" else a.nbytes for a in every
            )
            if size > (limit := self._limits.max_message_bytes):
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
            self._count_bytes(size, "sent")
            labels.outcome = str(result.stop_reason)
            return pb.ComputeUnaryResponse(report=report, **tensors)

    async def train(self, context: Any) -> None:
        self._may_decline(context)
        stream = accept(context, pb.TrainRequest, self._limits, self._count_bytes, client=True)
        with Reservation(self._usage) as reservation:
            request = await stream.receive(reservation.admit_input)
            if request is None or not request.head.HasField("setup"):
                raise InputError("a training stream must begin with its setup")
            run = TrainingRun(
                request.head.setup, self._engine, self.registry, self._limits, self._metrics
            )
            model = request.head.setup.recipe.model
            with run.holding():
                index = await run.load(request["inputs"], request["targets"], reservation)
                await stream.send(pb.TrainResponse(report=run.report()), {"index": index})
                while await self._train_step(stream, run, model):
                    pass

    async def put(self, context: Any) -> None:
        self._may_decline(context)
        stream = accept(context, pb.PutRequest, self._limits, self._count_bytes, client=True)
        with Reservation(self._usage) as reservation:
            reservation.start_job()
            info = await Put(stream, self._usage, self._cache).run()
            await self.upkeep.refresh()
            await stream.send(pb.PutResponse(status=self._cache.status(info)), {})

    async def edit(self, context: Any) -> None:
        async with self._request(context, pb.EditRequest) as (stream, request):
            first_row = await run_edit(self._cache, request)
            await stream.send(pb.EditResponse(first_row=first_row), {})

    async def read(self, context: Any) -> None:
        async with self._request(context, pb.ReadRequest) as (stream, request):
            name, catalogue = request.head.name, self._cache.catalogue
            await self._cache.current(name)
            responses = read_responses(catalogue, name, request.tensors.get("rows"))
            while tensors := await catalogue.database.in_thread(next, responses, None):
                await stream.send(pb.ReadResponse(), tensors)

    async def reshard(self, context: Any) -> None:
        async with self._request(context, pb.ReshardRequest) as (stream, request):
            blocks = request.head.blocks if request.head.HasField("blocks") else None
            info = await reshard(self._cache, request.head.name, blocks)
            await self.upkeep.refresh()
            await stream.send(pb.ReshardResponse(status=self._cache.status(info)), {})

    async def get_dataset(
        self, request: pb.GetDatasetRequest, context: Any
    ) -> pb.GetDatasetResponse:
        self._may_decline(context)
        version = await self._cache.current(request.name)
        return pb.GetDatasetResponse(status=self._cache.status(version.info))

    async def delete_dataset(
        self, request: pb.DeleteDatasetRequest, context: Any
    ) -> pb.DeleteDatasetResponse:
        self._may_decline(context)
        try:
            present = (await self._cache.current(request.name)).info.generation
        except UnknownFunctionError:
            if not request.generation:
                raise
        else:
            await self._cache.catalogue.delete(request.name, request.generation or present)
            await self.upkeep.refresh()
        return pb.DeleteDatasetResponse()

    async def heartbeat(self, request: pb.HeartbeatRequest, context: Any) -> pb.HeartbeatResponse:
        self.registry.heartbeat(request, context.peer())
        return pb.HeartbeatResponse(
            workers=len(self.registry.workers),
            bacc_version=__version__,
            database=self.upkeep.identity,
        )

    async def status(self, request: pb.StatusRequest, context: Any) -> pb.StatusResponse:
        self._may_decline(context)
        await self.upkeep.refresh(frees=False)
        workers = [
            pb.WorkerStatus(
                name=worker.name,
                address=worker.address,
                metrics_port=worker.heartbeat.metrics_port,
                functions=sorted(worker.offers["function"]),
                models=sorted(worker.offers["model"]),
                lateness=worker.record.lateness,
                function_versions=worker.heartbeat.function_versions,
                busy=worker.record.busy,
                whole_functions=[name for name, own in worker.rules.items() if own.whole],
                frame_functions=[name for name, own in worker.rules.items() if own.frame],
            )
            for worker in self.registry.workers
        ]
        return pb.StatusResponse(
            workers=workers,
            jobs_in_flight=self._usage.jobs,
            buffered_bytes=self._usage.bytes,
            datasets=self.upkeep.statuses(),
            bacc_version=__version__,
        )

    def _run(self, job: JobRequest) -> Awaitable[Result]:
        x = job.x
        return self._queries.run(job, x) if isinstance(x, DatasetReference) else self._jobs.run(job)

    def _may_decline(self, context: Any) -> None:
        """Decline a call if the client allows that and this master is stopping or may lack workers.

        With only some of the workers, a master would do badly what another master does well.
        """
        unfit = self._usage.closed or self.registry.is_gathering or self.registry.is_outdated
        if unfit and MAY_DECLINE in map(tuple, context.invocation_metadata() or ()):
            raise DeclinedError(workers=len(self.registry.workers))

    @asynccontextmanager
    async def _request(
        self, context: Any, kind: type[M]
    ) -> AsyncIterator[tuple[MessageStream[M], Received[M]]]:
        """Receive the one request of a stream, which counts as a job during the block."""
        self._may_decline(context)
        stream = accept(context, kind, self._limits, self._count_bytes, client=True)
        with Reservation(self._usage) as reservation:
            if (request := await stream.receive_or_skip(reservation.admit_job)) is None:
                raise InputError("the stream ended before a request came")
            yield stream, request

    async def _train_step(
        self, stream: MessageStream[pb.TrainRequest], run: TrainingRun, model: str
    ) -> bool:
        """Serve the next step, or return False if the client has finished."""
        with Reservation(self._usage) as reservation:
            request = await stream.receive(reservation.admit_input, idle=True)
            if request is None:
                return False
            with self._job(reservation) as labels:
                labels.function = model
                report, gradient = await run.step(request.head.step, request["state"], reservation)
                await stream.send(pb.TrainResponse(report=report), {"gradient": gradient})
                labels.outcome = str(stop_reason_from_message(report.stop_reason))
        return True

    def _admit(
        self,
        labels: CountedJob,
        reservation: Reservation,
        head: pb.ComputeRequest | pb.ComputeUnaryRequest,
        size: int,
    ) -> None:
        """Admit a job from its head, refusing what can be refused before its input is received."""
        reservation.admit_input(head, size)
        reservation.leave_room(size)
        if head.HasField("search"):
            labels.function = SEARCH
            return
        if head.HasField("dataset"):  # whose workers may be yet to come back
            if self.registry.offers(head.function):
                labels.function = head.function
            return
        group = self.registry.group(head.function)
        labels.function = head.function
        if not group.merges:
            reservation.go_alone()


def _job_request(request: Received[Any], arrived: float, reservation: Reservation) -> JobRequest:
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


def _readable_by(
    head: pb.ComputeRequest | pb.ComputeUnaryRequest, job: JobRequest
) -> Callable[[Result], Result]:
    """Return the conversion of a job's results to a form that its client reads."""
    if head.with_lists or (not isinstance(job.x, DatasetReference) and is_unmixable(job.x)):
        return lambda result: result
    return partial(only_arrays, advice="set with_lists in the request")
