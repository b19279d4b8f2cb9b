"""The `Status` that `Client.status` returns, and its parts."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from bacc_common.wire.datasets import ITEMS
from bacc_proto import dataset_pb2
from bacc_proto.master_pb2 import StatusResponse


@dataclass(frozen=True, kw_only=True)
class WorkerStatus:
    """One worker as a master sees it, in `Status.workers`.

    Attributes:
        name: The worker's unique name, as it appears in results, logs and metrics.
        address: The `host:port` at which the master calls the worker.
        metrics_url: The URL of the worker's Prometheus metrics.
        functions: The names of the functions that it can compute, including the built-in ones.
        models: The names of its model factories, for `Client.trainer`.
        lateness: The fraction of its jobs, from 0 to 1, in which it was late or was not waited for.
            This is a moving average, in which recent jobs count most.
        function_versions: The version of each of its functions, by name.
        busy: Whether it is reloading its functions, or is still occupied by calls whose jobs have
            ended.
    """

    name: str
    address: str
    metrics_url: str
    functions: tuple[str, ...]
    models: tuple[str, ...]
    lateness: float
    function_versions: Mapping[str, str] = field(default_factory=dict, hash=False)
    busy: bool = False


@dataclass(frozen=True, kw_only=True)
class DatasetStatus:
    """The size and the redundancy of one dataset, in `Status.datasets`.

    Attributes:
        name: The dataset's name.
        scheme: The scheme that it was stored with, such as `"parity"`.
        items: The number of items, including those that were removed.
        blocks: The number of blocks that the items are cut into.
        shares: The number of shares that were made of those blocks.
        held: How many of the shares are on live workers.
        spare: How many more shares can be lost before queries must wait for shares to be loaded
            from the database. It is negative if they must already.
        bytes: The memory that the held shares take, on all workers together.
    """

    name: str
    scheme: str
    items: int
    blocks: int
    shares: int
    held: int
    spare: int
    bytes: int


@dataclass(frozen=True, kw_only=True)
class Status:
    """A master's view of the cluster, as `Client.status` returns it.

    Attributes:
        workers: A `WorkerStatus` for each worker that is registered with the master.
        jobs_in_flight: The number of jobs that the master has admitted and not yet finished.
        buffered_bytes: The bytes that the master holds for those jobs. They count against its limit
            `max_buffered_bytes`.
        datasets: A `DatasetStatus` for each dataset in the master's database.
    """

    workers: tuple[WorkerStatus, ...]
    jobs_in_flight: int
    buffered_bytes: int
    datasets: tuple[DatasetStatus, ...] = ()


def public_status(response: StatusResponse) -> Status:
    """Convert the answer to a `Status` call to its public form."""
    workers = tuple(
        WorkerStatus(
            name=worker.name,
            address=worker.address,
            metrics_url=f"http://{worker.address.rpartition(':')[0]}:{worker.metrics_port}/metrics",
            functions=tuple(worker.functions),
            models=tuple(worker.models),
            lateness=worker.lateness,
            function_versions=dict(sorted(worker.function_versions.items())),
            busy=worker.busy,
        )
        for worker in response.workers
    )
    return Status(
        workers=workers,
        jobs_in_flight=response.jobs_in_flight,
        buffered_bytes=response.buffered_bytes,
        datasets=tuple(map(_dataset, response.datasets)),
    )


def _dataset(status: dataset_pb2.DatasetStatus) -> DatasetStatus:
    info = status.info
    return DatasetStatus(
        name=info.name,
        scheme=info.scheme,
        items=next(array.shape[0] for array in info.arrays if array.name.startswith(ITEMS)),
        blocks=info.blocks,
        shares=info.shares,
        held=status.held,
        spare=status.spare,
        bytes=status.held_bytes,
    )
