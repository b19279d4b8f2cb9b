"""The clients. `_JobCall` holds all that they share; they differ only in how they wait."""

import asyncio
import os
import time
from collections.abc import AsyncGenerator, Generator, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from typing import TYPE_CHECKING, Any, Self, Unpack

import grpc
import numpy as np

from bacc._datasets import AsyncDataset, Dataset, QueryOptions
from bacc._dialogue import Dialogue
from bacc._keywords import lists_keywords
from bacc._status import Status, status_from_frame
from bacc._trainer import Trainer, TrainerOptions
from bacc._upload import Upload
from bacc._values import as_input, deliver
from bacc_common.data.checks import check_choice, check_name
from bacc_common.errors import InputError
from bacc_common.job.options import JobOptions, Options
from bacc_common.job.result import Result
from bacc_common.wire.access import Access, Tls
from bacc_common.wire.channels import (
    DEFAULT_ADDRESS,
    check_address,
    explain,
    open_aio_channel,
    open_channel,
)
from bacc_common.wire.frames import PARAMS, Assembler, batch_fields, is_one_frame, to_frames
from bacc_common.wire.messages import options_to_message, result_from_message
from bacc_common.wire.operations import uncancelled
from bacc_common.wire.params import encode_params
from bacc_common.wire.stream import ADMITTED
from bacc_proto.dataset_pb2 import DatasetReference, DatasetStatus
from bacc_proto.master_pb2 import (
    ComputeRequest,
    ComputeResponse,
    GetDatasetRequest,
    GetDatasetResponse,
    PutResponse,
)

if TYPE_CHECKING:
    import torch

_MASTER = "/bacc.v1.Master/"
_COMPUTE = _MASTER + "Compute"
_ASK_TIMEOUT = 10.0


class _JobCall:
    """One job as frames out and frames in."""

    def __init__(self, function: str, x: Any, options: Mapping[str, Any], interim: bool) -> None:
        self._began = time.monotonic()
        if not isinstance(function, str):
            raise InputError(
                "a job names its function, and code never crosses the network; put the function "
                "on the workers, for example with LocalCluster(functions={'name': f})"
            )
        self._x = x
        dataset = x if isinstance(x, DatasetReference) else None
        tensors = {} if dataset else batch_fields("input", as_input(x))
        checked = Options.of(options)
        if checked.params:
            tensors[PARAMS] = np.frombuffer(encode_params(checked.params), np.uint8)
        head = ComputeRequest(
            function=function, options=options_to_message(checked), interim=interim, dataset=dataset
        )
        self.frames, self.is_one_frame = to_frames(head, tensors), is_one_frame(tensors)
        self._assembler = Assembler(ComputeResponse)

    def feed(self, frame: bytes) -> Result | None:
        message = self._assembler.feed(frame)
        if message is None:
            return None
        return deliver(result_from_message(message), self._x, self._began)


class _Connection:
    def __init__(self, address: str, token: str | None, tls: Tls | None) -> None:
        self.address = check_address(address)
        self._access = Access(os.environ.get("BACC_TOKEN") if token is None else token, tls)
        self._closed = False

    @contextmanager
    def _calling(self) -> Iterator[None]:
        if self._closed:
            raise InputError("this client is closed")
        try:
            yield
        except grpc.RpcError as error:
            raise explain(error, f"the master at {self.address}") from None


class Client(_Connection):
    """Runs jobs on the master at `address`. Several threads may share one client.

    The token defaults to the environment variable BACC_TOKEN.
    """

    def __init__(
        self, address: str = DEFAULT_ADDRESS, *, token: str | None = None, tls: Tls | None = None
    ) -> None:
        super().__init__(address, token, tls)
        # The option saves a thread, and its hand-offs, for each small job.
        self._channel = open_channel(self.address, self._access, SingleThreadedUnaryStream=1)

    @lists_keywords(JobOptions)
    def compute(self, function: str, x: Any, **options: Unpack[JobOptions]) -> Result:
        """Apply the workers' `function` to every item of `x`, from the first replies.

        The options are those of `bacc.simulate`. A job ends at `wait_for` replies, after
        `deadline` seconds, at an estimated error of `tolerance`, or when no more can come. With
        none of them, it ends once half the workers have replied and the rest take twice as long.
        """
        *_, result = self._results(_JobCall(function, x, options, interim=False))
        return result

    @lists_keywords(JobOptions)
    def stream(
        self, function: str, x: Any, **options: Unpack[JobOptions]
    ) -> Generator[Result, None, None]:
        """Like `compute`, but yield a result whenever new replies have come.

        Only the last has a `stop_reason`. Closing the generator cancels the job.
        """
        return self._results(_JobCall(function, x, options, interim=True))

    @lists_keywords(TrainerOptions)
    def trainer(
        self, name: str, model: "torch.nn.Module", x: Any, y: Any, **options: Unpack[TrainerOptions]
    ) -> Trainer:
        """Spread the training set over the workers, which build `model` from their factory `name`.

        `Trainer` lists the options.
        """
        given: dict[str, Any] = {key: value for key, value in options.items() if value is not None}
        return Trainer(
            partial(self._open_stream, "Train"), self._calling, name, model, x, y, **given
        )

    def put(
        self,
        name: str,
        x: Any,
        *,
        scheme: str = "parity",
        blocks: int | None = None,
        arrange: str | None = None,
        transpose: bool = False,
    ) -> Dataset:
        """Code `x` once, and leave a share in the memory of each worker.

        `x` may be a memory-mapped file. It replaces a dataset of that name at once and as a whole.

        - `scheme`: "parity", "berrut", "spline", "replication" or "uncoded".
        - `blocks`: each worker holds 1/blocks of the data. "parity" survives the loss of all other
          workers.
        - `arrange`: "similar" or "none". The default is "none" for "parity".
        - `transpose`: also hold a matrix by columns, for `rmatvec`. That doubles the memory.
        """
        upload = Upload(name, x, scheme, blocks, arrange, transpose)
        with self._calling():
            dialogue = Dialogue(partial(self._open_stream, "Put"), PutResponse)
            try:
                upload.run(dialogue)
            finally:
                dialogue.close()
        return Dataset(self, name)

    def dataset(self, name: str) -> Dataset:
        """The dataset that some client has put under that name."""
        self._describe(name)
        return Dataset(self, name)

    def status(self) -> Status:
        return status_from_frame(self._ask("Status"))

    def close(self) -> None:
        self._closed = True
        self._channel.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def _results(self, job: _JobCall) -> Generator[Result, None, None]:
        with self._calling():
            call: Any
            if job.is_one_frame:  # the same on the wire, but needs no thread to send
                method: Any = self._channel.unary_stream(_COMPUTE)
                call = method(next(job.frames), metadata=self._access.metadata)
            else:
                method = self._channel.stream_stream(_COMPUTE)
                call = method(job.frames, metadata=self._access.metadata)
            try:
                for frame in call:
                    if result := job.feed(frame):
                        yield result
            finally:
                call.cancel()

    def _query(self, function: str, data: DatasetReference, options: Mapping[str, Any]) -> Result:
        *_, result = self._results(_JobCall(function, data, _query_options(options), interim=False))
        return result

    def _describe(self, name: str) -> DatasetStatus:
        return GetDatasetResponse.FromString(self._ask("GetDataset", _named(name))).status

    def _delete(self, name: str) -> None:
        self._ask("DeleteDataset", _named(name))

    def _ask(self, method: str, request: bytes = b"") -> bytes:
        with self._calling():
            call: Any = self._channel.unary_unary(_MASTER + method)
            response: bytes = call(request, _ASK_TIMEOUT, self._access.metadata)
        return response

    def _open_stream(self, name: str, frames: Iterator[bytes]) -> Any:
        method: Any = self._channel.stream_stream(_MASTER + name)
        return method(frames, metadata=self._access.metadata)


class AsyncClient(_Connection):
    """`Client` for asyncio. Cancelling a call cancels its job."""

    def __init__(
        self, address: str = DEFAULT_ADDRESS, *, token: str | None = None, tls: Tls | None = None
    ) -> None:
        super().__init__(address, token, tls)
        self._channels: dict[asyncio.AbstractEventLoop, grpc.aio.Channel] = {}

    @lists_keywords(JobOptions)
    async def compute(self, function: str, x: Any, **options: Unpack[JobOptions]) -> Result:
        """See `Client.compute`."""
        job = _JobCall(function, x, options, interim=False)
        return [result async for result in self._results(job)][-1]

    @lists_keywords(JobOptions)
    def stream(
        self, function: str, x: Any, **options: Unpack[JobOptions]
    ) -> AsyncGenerator[Result, None]:
        """See `Client.stream`."""
        return self._results(_JobCall(function, x, options, interim=True))

    async def put(
        self,
        name: str,
        x: Any,
        *,
        scheme: str = "parity",
        blocks: int | None = None,
        arrange: str | None = None,
        transpose: bool = False,
    ) -> AsyncDataset:
        """See `Client.put`. It reads `x` in a thread."""
        access = self._access
        with self._calling(), Client(self.address, token=access.token or "", tls=access.tls) as own:
            await asyncio.to_thread(
                own.put, name, x, scheme=scheme, blocks=blocks, arrange=arrange, transpose=transpose
            )
        return AsyncDataset(self, name)

    async def dataset(self, name: str) -> AsyncDataset:
        """See `Client.dataset`."""
        await self._ask("GetDataset", _named(name))
        return AsyncDataset(self, name)

    async def status(self) -> Status:
        return status_from_frame(await self._ask("Status"))

    async def close(self) -> None:
        self._closed = True
        while self._channels:
            loop, channel = self._channels.popitem()
            if loop is asyncio.get_running_loop():
                await channel.close()
            elif loop.is_running():
                asyncio.run_coroutine_threadsafe(channel.close(), loop)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *error: object) -> None:
        await self.close()

    @property
    def _channel(self) -> Any:
        """A channel belongs to one event loop, so each loop gets its own."""
        loop = asyncio.get_running_loop()
        if loop not in self._channels:
            for closed in [other for other in [*self._channels] if other.is_closed()]:
                self._channels.pop(closed, None)
            self._channels[loop] = open_aio_channel(self.address, self._access)
        return self._channels[loop]

    async def _query(
        self, function: str, data: DatasetReference, options: Mapping[str, Any]
    ) -> Result:
        job = _JobCall(function, data, _query_options(options), interim=False)
        return [result async for result in self._results(job)][-1]

    async def _delete(self, name: str) -> None:
        await self._ask("DeleteDataset", _named(name))

    async def _ask(self, method: str, request: bytes = b"") -> bytes:
        with self._calling():
            call = self._channel.unary_unary(_MASTER + method)
            response: bytes = await call(
                request, timeout=_ASK_TIMEOUT, metadata=self._access.metadata
            )
        return response

    async def _results(self, job: _JobCall) -> AsyncGenerator[Result, None]:
        with self._calling():
            first, metadata = next(job.frames), self._access.metadata
            if job.is_one_frame:
                call = self._channel.unary_stream(_COMPUTE)(first, metadata=metadata)
            else:
                call = self._channel.stream_stream(_COMPUTE)(metadata=metadata)
            try:
                if not job.is_one_frame:
                    await _upload(call, first, job.frames)
                while isinstance(frame := await uncancelled(call.read()), bytes):
                    if result := job.feed(frame):
                        yield result
            finally:
                call.cancel()


def _named(name: str) -> bytes:
    """A request to get a dataset or to delete it, which are the same on the wire."""
    return GetDatasetRequest(name=check_name("dataset", name)).SerializeToString()


def _query_options(options: Mapping[str, Any]) -> Mapping[str, Any]:
    for name in options:
        check_choice("option for a dataset", name, QueryOptions.__annotations__)
    return options


async def _upload(call: Any, head: bytes, chunks: Iterator[bytes]) -> None:
    """Send chunks only once invited: a write that meets a refusal makes gRPC lose its reason."""
    with suppress(asyncio.InvalidStateError):  # the call has ended, and reading will say why
        await uncancelled(call.write(head))
        if ADMITTED[0] in await call.initial_metadata():
            for chunk in chunks:
                await uncancelled(call.write(chunk))
            await call.done_writing()
