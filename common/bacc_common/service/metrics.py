"""Metrics that cost a request next to nothing."""

import threading
from collections import deque
from collections.abc import Iterable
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

SECONDS = (0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 600)
_BATCH = 256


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
        ProcessCollector(registry=self.registry)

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
            while self._notes:
                metric, amount, labels = self._notes.popleft()
                series = metric.labels(*labels) if labels else metric
                (series.inc if isinstance(series, Counter) else series.observe)(amount)
        return []
