"""The blocking client."""

from collections.abc import Generator, Iterator, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any, Self, Unpack

from bacc._calls import (
    ASK_TIMEOUT,
    COMPUTE,
    MASTER,
    BaseClient,
    JobCall,
    name_request,
    query_options,
)
from bacc._datasets import Dataset
from bacc._dialogue import Dialogue
from bacc._keywords import lists_keywords
from bacc._status import Status, status_from_frame
from bacc._trainer import Trainer, TrainerOptions
from bacc._upload import Upload
from bacc_common.job.options import JobOptions
from bacc_common.job.result import Result
from bacc_common.wire.access import Tls
from bacc_common.wire.channels import (
    DEFAULT_ADDRESS,
    open_channel,
)
from bacc_proto.dataset_pb2 import DatasetReference, DatasetStatus
from bacc_proto.master_pb2 import (
    GetDatasetResponse,
    PutResponse,
)

if TYPE_CHECKING:
    import torch


class Client(BaseClient):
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
        *_, result = self._results(JobCall(function, x, options, interim=False))
        return result

    @lists_keywords(JobOptions)
    def stream(
        self, function: str, x: Any, **options: Unpack[JobOptions]
    ) -> Generator[Result, None, None]:
        """Like `compute`, but yield a result whenever new replies have come.

        Only the last has a `stop_reason`. Closing the generator cancels the job.
        """
        return self._results(JobCall(function, x, options, interim=True))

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

    def _results(self, job: JobCall) -> Generator[Result, None, None]:
        with self._calling():
            call: Any
            if job.is_one_frame:  # the same on the wire, but needs no thread to send
                method: Any = self._channel.unary_stream(COMPUTE)
                call = method(next(job.frames), metadata=self._access.metadata)
            else:
                method = self._channel.stream_stream(COMPUTE)
                call = method(job.frames, metadata=self._access.metadata)
            try:
                for frame in call:
                    if result := job.feed(frame):
                        yield result
            finally:
                call.cancel()

    def _query(self, function: str, data: DatasetReference, options: Mapping[str, Any]) -> Result:
        *_, result = self._results(JobCall(function, data, query_options(options), interim=False))
        return result

    def _describe(self, name: str) -> DatasetStatus:
        return GetDatasetResponse.FromString(self._ask("GetDataset", name_request(name))).status

    def _delete(self, name: str) -> None:
        self._ask("DeleteDataset", name_request(name))

    def _ask(self, method: str, request: bytes = b"") -> bytes:
        with self._calling():
            call: Any = self._channel.unary_unary(MASTER + method)
            response: bytes = call(request, ASK_TIMEOUT, self._access.metadata)
        return response

    def _open_stream(self, name: str, frames: Iterator[bytes]) -> Any:
        method: Any = self._channel.stream_stream(MASTER + name)
        return method(frames, metadata=self._access.metadata)
