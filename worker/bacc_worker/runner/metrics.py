"""A worker's Prometheus metrics. docs/reference/metrics.md is their reference."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

from prometheus_client import ProcessCollector
from prometheus_client.registry import Collector

from bacc_common.service.metrics import SECONDS, MetricRegistry


class _Processes(Collector):
    """The usual `process_*` metrics. Memory and CPU time include those of the `children`."""

    def __init__(self) -> None:
        self.children: Callable[[], list[int]] = list
        self._own = ProcessCollector(registry=None)
        self._cpu_seconds: dict[int, float] = {}
        self._ended_cpu_seconds = 0.0  # a counter must not fall when a child ends

    def collect(self) -> Iterable[Any]:
        memory, cpu_seconds = 0.0, {}
        for pid in self.children():
            families = ProcessCollector(pid=partial(str, pid), registry=None).collect()
            values = {family.name: family.samples[0].value for family in families}
            memory += values.get("process_resident_memory_bytes", 0)
            cpu_seconds[pid] = values.get("process_cpu_seconds", self._cpu_seconds.get(pid, 0))
        ended = self._cpu_seconds.keys() - cpu_seconds.keys()
        self._ended_cpu_seconds += sum(self._cpu_seconds[pid] for pid in ended)
        self._cpu_seconds = cpu_seconds
        more = {
            "process_resident_memory_bytes": memory,
            "process_cpu_seconds": self._ended_cpu_seconds + sum(cpu_seconds.values()),
        }
        for family in self._own.collect():
            [sample] = family.samples
            family.samples = [sample._replace(value=sample.value + more.get(family.name, 0))]
            yield family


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
        self.processes = _Processes()
        registry.register(self.processes)
