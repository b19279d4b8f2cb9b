"""The master's Prometheus metrics. docs/reference/metrics.md is their reference.

No label holds a client's unchecked text: functions are labelled only if a worker has them,
datasets only if they exist, and a worker's series go when it does.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import get_args

from prometheus_client import ProcessCollector
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from bacc_common.batch.result import Result, StopReason
from bacc_common.errors import BaccError, CrashError
from bacc_common.service.metrics import SECONDS, MetricRegistry
from bacc_common.wire.stream import ByteCounter
from bacc_master.scheduler.tasks import Repeat
from bacc_proto.dataset_pb2 import DatasetStatus

_SHARE_OUTCOMES = ("used", "left_behind", "failed", "suspect")
_JOB_OUTCOMES = (
    *get_args(StopReason),
    *(kind.status.lower() for kind in BaccError.__subclasses__() if kind is not CrashError),
    BaccError.status.lower(),
    "cancelled",
)
_ERRORS = (1e-9, 1e-6, 1e-4, 1e-3, 0.003, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 3)
_COUNTS = (0, 1, 2, 3, 4, 6, 8, 10, 12, 16, 24, 32, 64, 128, 256, 1024)
_BATCH_SIZES = (1, 2, 4, 8, 12, 16, 24, 32, 48, 64, 128, 256, 1024, 4096, 16384)


class _DatasetGauges(Collector):
    """Gauges that show the `statuses`, so that a dataset's series go when it does."""

    def __init__(self) -> None:
        self.statuses: Callable[[], Sequence[DatasetStatus]] = tuple

    def collect(self) -> Iterator[GaugeMetricFamily]:
        gauges: dict[tuple[str, str], Callable[[DatasetStatus], int]] = {
            ("bytes", "Bytes on all workers together."): lambda s: s.held_bytes,
            ("missing_shares", "Shares that no worker holds."): lambda s: s.info.shares - s.held,
            ("spare_shares", "Shares that queries can do without."): lambda s: s.spare,
        }
        statuses = self.statuses()
        for (name, text), read in gauges.items():
            family = GaugeMetricFamily(f"bacc_dataset_{name}", text, labels=["dataset"])
            for status in statuses:
                family.add_metric([status.info.name], read(status))
            yield family


class Metrics:
    """The counters, gauges and histograms that a master exports."""

    def __init__(self, registry: MetricRegistry) -> None:
        counter, gauge, histogram = registry.counter, registry.gauge, registry.histogram
        self.jobs = counter(
            "bacc_jobs_total", "Jobs and training steps, by how they ended.", "function", "outcome"
        )
        self.duration = histogram(
            "bacc_job_duration_seconds", "From a job's arrival to its result.", SECONDS, "scheme"
        )
        self.stages = histogram(
            "bacc_job_stage_duration_seconds", "Time in each stage of a job.", SECONDS, "stage"
        )
        self.replies = histogram("bacc_job_replies", "Replies that a job used.", _COUNTS)
        self.stragglers = histogram("bacc_job_stragglers", "Workers not waited for.", _COUNTS)
        self._estimated = histogram(
            "bacc_job_estimated_error_ratio", "Estimated relative L2 error.", _ERRORS, "scheme"
        )
        self._audited = histogram(
            "bacc_job_audited_error_ratio", "Audited relative L2 error.", _ERRORS, "scheme"
        )
        self._unknown = counter(
            "bacc_job_unknown_errors_total", "Results with too few replies to estimate their error."
        )
        self.shares = counter(
            "bacc_shares_total", "Shares, by what became of them.", "worker", "outcome"
        )
        self.share_duration = histogram(
            "bacc_share_duration_seconds", "From sending a share to its reply.", SECONDS, "worker"
        )
        self._transferred = counter(
            "bacc_transferred_bytes_total", "Bytes of jobs and replies.", "direction", "peer"
        )
        self.workers = gauge("bacc_workers", "Registered workers.")
        self.busy_workers = gauge("bacc_busy_workers", "Workers held up by abandoned calls.")
        self.set_aside = gauge("bacc_set_aside_workers", "Workers that are silent or keep failing.")
        self.queued_jobs = gauge("bacc_queued_jobs", "Jobs that wait for a slot.")
        self.queue_wait = histogram(
            "bacc_queue_wait_seconds", "From entering the queue to a job's first task.", SECONDS
        )
        self.batch_size = histogram(
            "bacc_batch_size", "Items in a call of a function.", _BATCH_SIZES, "function"
        )
        self.refused = counter(
            "bacc_refused_jobs_total", "Jobs that could not have been back in time.", "reason"
        )
        self.repeats = counter("bacc_repeated_tasks_total", "Tasks that repeat work.", "reason")
        for reason in "predicted", "expired":
            self.refused.add(0, reason)
        for reason in get_args(Repeat):
            self.repeats.add(0, reason)
        self.training_runs = gauge("bacc_training_runs", "Training sets held for clients.")
        self.jobs_in_flight = gauge("bacc_jobs_in_flight", "Jobs and training steps under way.")
        self.buffered_bytes = gauge("bacc_buffered_bytes", "Bytes reserved by jobs.")
        self.repairs = counter(
            "bacc_dataset_repairs_total", "Loads and updates of shares, by outcome.", "outcome"
        )
        for outcome in "rebuilt", "updated", "failed":
            self.repairs.add(0, outcome)
        self.database_up = gauge("bacc_database_up", "Whether the master can serve datasets.")
        self.datasets = _DatasetGauges()
        registry.register(self.datasets)
        ProcessCollector(registry=registry)
        self._functions: set[str] = set()
        self.add_function("unknown")

    def add_function(self, name: str) -> None:
        """Start a function's job counters at zero.

        A series that first appears with a burst of jobs would show no rate for that burst.
        """
        if name not in self._functions:
            self._functions.add(name)
            for outcome in _JOB_OUTCOMES:
                self.jobs.add(0, name, outcome)

    def byte_counter(self, peer: str) -> ByteCounter:
        return lambda size, direction: self._transferred.add(size, direction, peer)

    def observe_errors(self, result: Result) -> None:
        if math.isfinite(result.error_estimate):
            self._estimated.add(result.error_estimate, result.scheme)
        else:
            self._unknown.add(1)
        if result.audited_error is not None and math.isfinite(result.audited_error):
            self._audited.add(result.audited_error, result.scheme)

    def add_worker(self, name: str) -> None:
        for outcome in _SHARE_OUTCOMES:
            self.shares.add(0, name, outcome)

    def remove_worker(self, name: str) -> None:
        for outcome in _SHARE_OUTCOMES:
            self.shares.series.pop((name, outcome), None)
        self.share_duration.series.pop((name,), None)
