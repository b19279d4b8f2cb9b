"""Requests a second and median latency on the emulated accelerators, by number of connections."""

from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import harness
from benchmarks.serving import report
from benchmarks.serving.endpoints import Endpoint
from benchmarks.serving.lineup import interleaved
from benchmarks.serving.load import wrk
from benchmarks.serving.tuning import Tuning

_HEADER = (
    "Connections",
    "Server",
    "Setting",
    "Requests/s",
    "Range of rounds",
    "Median, ms",
    "Refused or failed",
    "bacc's rate over it",
)


def measure(tuning: Tuning, out: Path, *, quick: bool) -> None:
    """Write `serving-rate`. With one connection, a peer has two rows if its waits differ."""
    loaded = tuning.endpoints(128)
    shortest = [variants[0] for variants in tuning.lineup.variants.values()]
    alone = list(dict.fromkeys(e for pair in zip(loaded, shortest, strict=True) for e in pair))
    loads = [(1, alone, 0.5), (16, tuning.endpoints(16), 1), (128, loaded, 2), (1024, loaded, 1.5)]
    rows = []
    for connections, endpoints, seconds in loads:
        send = partial(wrk.send_numbers, connections=connections, seconds=0.5 if quick else seconds)
        rows += _rows(connections, interleaved(endpoints, 1 if quick else 3, send))
    harness.table(out, "serving-rate", _HEADER, rows)


def _rows(connections: int, results: dict[Endpoint, list[wrk.Run]]) -> list[list[object]]:
    rates = {endpoint.name: report.median_rate(runs) for endpoint, runs in results.items()}
    return [
        [
            f"{connections:,}",
            endpoint.name,
            endpoint.setting,
            f"{report.median_rate(runs):,.0f}",
            report.rate_range(runs),
            report.percentile_ms(np.concatenate([run.latencies for run in runs]), 50),
            f"{sum(run.failures for run in runs):,}",
            report.our_ratio(rates | {endpoint.name: report.median_rate(runs)}, endpoint.name),
        ]
        for endpoint, runs in results.items()
    ]
