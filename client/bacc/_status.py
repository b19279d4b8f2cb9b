"""What `Client.status` returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from bacc_common.wire.datasets import ITEMS
from bacc_proto import dataset_pb2
from bacc_proto.master_pb2 import StatusResponse


@dataclass(frozen=True, kw_only=True)
class WorkerStatus:
    name: str
    address: str
    metrics_url: str
    functions: tuple[str, ...]
    models: tuple[str, ...]
    lateness: float
    """From 0 to 1: how often the worker was late or left behind. Recent jobs count most."""
    function_versions: Mapping[str, str] = field(default_factory=dict, hash=False)
    """By function. Empty for a worker that states none."""
    busy: bool = False
    """Whether it is held up by calls that nobody waits for, or is loading its functions again."""


@dataclass(frozen=True, kw_only=True)
class DatasetStatus:
    name: str
    scheme: str
    items: int
    blocks: int
    shares: int
    held: int
    """The shares that live workers hold."""
    spare: int
    """How many more can be lost with no loss of data. Negative once some is lost."""
    bytes: int
    """On all of those workers together."""


@dataclass(frozen=True, kw_only=True)
class Status:
    workers: tuple[WorkerStatus, ...]
    jobs_in_flight: int
    buffered_bytes: int
    datasets: tuple[DatasetStatus, ...] = ()


def status_from_frame(frame: bytes) -> Status:
    response = StatusResponse.FromString(frame)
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
