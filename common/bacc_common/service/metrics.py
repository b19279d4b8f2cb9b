"""Metrics that cost a request next to nothing."""

import threading
from collections import defaultdict, deque
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

from prometheus_client import (
    CollectorRegistry,
    Counter,
    Gauge,
    Histogram,
    ProcessCollector,
    disable_created_metrics,
)
from prometheus_client.registry import Collector

SECONDS = (
    *(0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10),
    *(15, 20, 30, 45, 60, 90, 120, 180, 300, 450, 600, 1200, 3600),
)
_BATCH = 256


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


class MetricRegistry(Collector):
    """A service's metrics. Observations are noted, and entered in batches and before a scrape.

    Entered one at a time, with cold caches, they take longer than a small task does.
    """

    def __init__(self) -> None:
        disable_created_metrics()
        self.registry = CollectorRegistry()
        self._notes: deque[tuple[Counter | Histogram, float, tuple[str, ...]]] = deque()
        self._lock = threading.Lock()
        self.registry.register(self)  # first, so that a scrape asks it before the metrics
        self.processes = _Processes()
        self.registry.register(self.processes)

    def counter(self, name: str, text: str, *labels: str) -> Counter:
        return Counter(name, text, labels, registry=self.registry)

    def gauge(self, name: str, text: str) -> Gauge:
        return Gauge(name, text, registry=self.registry)

    def histogram(self, name: str, text: str, buckets: Iterable[float], *labels: str) -> Histogram:
        return Histogram(name, text, labels, buckets=list(buckets), registry=self.registry)

    def note(self, metric: Counter | Histogram, amount: float, *labels: str) -> None:
        self._notes.append((metric, amount, labels))
        if len(self._notes) >= _BATCH:
            self.collect()

    def forget(self, metric: Counter | Histogram, *labels: str) -> None:
        self.collect()
        metric.labels(*labels)  # older clients refuse to remove a series that is absent
        metric.remove(*labels)

    def collect(self) -> list[Any]:
        with self._lock:
            amounts = defaultdict(list)
            while self._notes:
                metric, amount, labels = self._notes.popleft()
                amounts[metric, labels].append(amount)
            for (metric, labels), noted in amounts.items():
                series = metric.labels(*labels) if labels else metric
                if isinstance(series, Counter):
                    series.inc(sum(noted))
                else:
                    for amount in noted:
                        series.observe(amount)
        return []
