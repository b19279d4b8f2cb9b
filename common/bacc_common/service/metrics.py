"""Lock-free Prometheus counters and histograms, which cost a request next to nothing."""

import math
from bisect import bisect_left
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import accumulate

from prometheus_client import CollectorRegistry, Gauge
from prometheus_client.core import CounterMetricFamily, HistogramMetricFamily
from prometheus_client.registry import Collector
from prometheus_client.utils import floatToGoString

SECONDS = (
    *(0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10),
    *(15, 20, 30, 45, 60, 90, 120, 180, 300, 450, 600, 1200, 3600),
)


class Counter(Collector):
    """A Prometheus counter, with a series for each tuple of label values."""

    def __init__(self, name: str, text: str, labels: Sequence[str]) -> None:
        self._family = partial(CounterMetricFamily, name, text, labels=labels)
        self.series: dict[tuple[str, ...], float] = {} if labels else {(): 0}

    def add(self, amount: float, *labels: str) -> None:
        self.series[labels] = self.series.get(labels, 0) + amount

    def collect(self) -> Iterator[CounterMetricFamily]:
        family = self._family()
        for labels, total in self.series.copy().items():
            family.add_metric(labels, total)
        yield family


class Histogram(Collector):
    """A Prometheus histogram. Each series is a count for each bucket, and then the sum."""

    def __init__(
        self, name: str, text: str, buckets: Iterable[float], labels: Sequence[str]
    ) -> None:
        self._family = partial(HistogramMetricFamily, name, text, labels=labels)
        self._bounds = [*map(float, buckets), math.inf]
        self.series: dict[tuple[str, ...], list[float]] = {} if labels else {(): self._zeros()}

    def add(self, amount: float, *labels: str) -> None:
        counts = self.series.get(labels) or self.series.setdefault(labels, self._zeros())
        counts[bisect_left(self._bounds, amount)] += 1
        counts[-1] += amount

    def collect(self) -> Iterator[HistogramMetricFamily]:
        family, bounds = self._family(), [*map(floatToGoString, self._bounds)]
        for labels, series in self.series.copy().items():
            *counts, total = series
            family.add_metric(labels, [*zip(bounds, accumulate(counts), strict=True)], total)
        yield family

    def _zeros(self) -> list[float]:
        return [0] * (len(self._bounds) + 1)


class MetricRegistry(CollectorRegistry):
    """A service's metrics. Only its event loop adds to them, so they need no locks.

    With their locks and label checks, prometheus_client's own counters run five times as many
    bytecodes for an update (119 against 23), and its histograms four times (166 against 42). Each
    small request makes half a dozen updates.
    """

    def counter(self, name: str, text: str, *labels: str) -> Counter:
        self.register(counter := Counter(name, text, labels))
        return counter

    def gauge(self, name: str, text: str) -> Gauge:
        return Gauge(name, text, registry=self)

    def histogram(self, name: str, text: str, buckets: Iterable[float], *labels: str) -> Histogram:
        self.register(histogram := Histogram(name, text, buckets, labels))
        return histogram
