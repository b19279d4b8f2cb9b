"""What `Client.status` returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field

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
class Status:
    workers: tuple[WorkerStatus, ...]
    jobs_in_flight: int
    buffered_bytes: int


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
    )
