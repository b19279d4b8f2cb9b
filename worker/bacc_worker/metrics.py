"""A worker's Prometheus metrics. docs/reference/metrics.md is their reference."""

from bacc_common.service.metrics import SECONDS, MetricRegistry


class WorkerMetrics:
    """The counters, gauges and histograms that a worker exports."""

    def __init__(self, registry: MetricRegistry) -> None:
        self.tasks = registry.counter(
            "bacc_worker_tasks_total", "Tasks, by how they ended.", "function", "outcome"
        )
        self.stages = registry.histogram(
            "bacc_worker_stage_duration_seconds", "Time in each stage of a task.", SECONDS, "stage"
        )
        self.queue_depth = registry.gauge("bacc_worker_queue_depth", "Tasks that wait their turn.")
        self.buffered_bytes = registry.gauge(
            "bacc_worker_buffered_bytes", "Bytes of shares, datasets and training data."
        )
        self.restarts = registry.counter(
            "bacc_worker_restarts_total", "Times that a function's process was replaced.", "cause"
        )
        for cause in "crashed", "hung", "broken", "outdated":
            self.restarts.add(0, cause)
        transferred = registry.counter(
            "bacc_worker_transferred_bytes_total", "Bytes of shares and replies.", "direction"
        )
        self.count_bytes = transferred.add
