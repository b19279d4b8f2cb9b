"""The blocking client."""

from collections.abc import Generator, Iterable, Mapping
from typing import TYPE_CHECKING, Any, Self, Unpack

from bacc._connection.bidi_call import BidiRoute
from bacc._connection.edit_call import run_edit
from bacc._connection.job_call import (
    BaseClient,
    JobCall,
    delete_request,
    name_request,
    query_options,
)
from bacc._connection.put_call import PutCall
from bacc._connection.routing import Route
from bacc._datasets import Dataset
from bacc._keywords import JobOptions, lists_keywords
from bacc._mapping.items import item_results
from bacc._mapping.job import MapJob
from bacc._mapping.reading import reader_of
from bacc._mapping.sending import Sender
from bacc._status import Status, status_from_frame
from bacc._training.trainer import Trainer, TrainerOptions
from bacc_common.data.arrays import Array
from bacc_common.job.result import Result
from bacc_common.wire.frames import Tensors
from bacc_proto.dataset_pb2 import DatasetReference, DatasetStatus, Search
from bacc_proto.master_pb2 import GetDatasetResponse

if TYPE_CHECKING:
    import torch


class Client(BaseClient):
    """Runs jobs on the master at `address`. Several threads may share one client.

    It may be several masters, with commas between them or behind a DNS name. They take turns, and
    a job moves on if its master dies, drains or freezes. The token defaults to the environment
    variable BACC_TOKEN.
    """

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

    def map(
        self,
        function: str,
        items: Iterable[Any],
        *,
        params: Mapping[str, Any] | None = None,
        return_exceptions: bool = False,
    ) -> Generator[Any, None, None]:
        """Yield the exact result of the workers' `function` for each of the `items`, in order.

            for vector in client.map("embed", open("sentences.txt")):
                ...

        There may be any number of items. They are read a bounded way ahead and sent in batches,
        which give way to other jobs and are sent again if a worker or a master is lost. `params`
        are the function's keyword arguments. Closing the generator cancels the rest.

        An item for which the function raises, crashes or passes its `timeout` raises a
        `FunctionError` when its turn comes. With `return_exceptions`, that error is yielded in
        place of its result, unless the function fails on everything. A cluster that is
        unavailable for a minute raises `UnavailableError`.
        """
        job = MapJob(Sender(self._masters, function, params or {}), return_exceptions)
        return item_results(job, reader_of(items))

    @lists_keywords(TrainerOptions)
    def trainer(
        self, name: str, model: "torch.nn.Module", x: Any, y: Any, **options: Unpack[TrainerOptions]
    ) -> Trainer:
        """Spread the training set over the workers, which build `model` from their factory `name`.

        `Trainer` lists the options.
        """
        given: dict[str, Any] = {key: value for key, value in options.items() if value is not None}
        route = BidiRoute(self._masters, "Train")
        return Trainer(route, route.turn, name, model, x, y, **given)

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
        """Code `x` once, and leave a share on each worker.

        `x` may be a memory-mapped file. It replaces a dataset of that name at once and as a whole.

        - `scheme`: "parity", "berrut", "spline", "replication" or "uncoded".
        - `blocks`: each worker holds 1/blocks of the data. "parity" survives the loss of all other
          workers.
        - `arrange`: "similar" or "none". The default is "none" for "parity".
        - `transpose`: also hold a matrix by columns, for `rmatvec`. That doubles the memory.
        """
        put = PutCall(name, x, scheme, blocks, arrange, transpose)
        put.run(BidiRoute(self._masters, "Put"))
        return Dataset(self, name)

    def dataset(self, name: str) -> Dataset:
        """The dataset that some client has put under that name."""
        self._describe(name)
        return Dataset(self, name)

    def status(self) -> Status:
        return status_from_frame(self._ask("Status"))

    def close(self) -> None:
        self._masters.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def _results(self, job: JobCall) -> Generator[Result, None, None]:
        yield from job.results(job.route(self._masters))

    def _query(self, function: str, data: DatasetReference, options: Mapping[str, Any]) -> Result:
        *_, result = self._results(JobCall(function, data, query_options(options), interim=False))
        return result

    def _search(self, name: str, queries: Array, search: Search, deadline: float | None) -> Result:
        *_, result = self._results(JobCall.searching(name, queries, search, deadline))
        return result

    def _edit(self, name: str, tensors: Tensors) -> int:
        return run_edit(BidiRoute(self._masters, "Edit"), name, tensors)

    def _describe(self, name: str) -> DatasetStatus:
        return GetDatasetResponse.FromString(self._ask("GetDataset", name_request(name))).status

    def _delete(self, name: str) -> None:
        described = self._ask("GetDataset", name_request(name))
        self._ask("DeleteDataset", delete_request(described))

    def _ask(self, method: str, request: bytes = b"") -> bytes:
        return Route(self._masters).ask(method, request)
