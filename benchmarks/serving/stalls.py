"""Latency on the emulated accelerators when one call in 200 stalls for half a second.

About one request in 200 is in a stalled call, so a true p99 shows the requests that wait behind
such calls, and a p99.9 the calls themselves. wrk's own p99 counts a stall many times, because it
adds the requests that the waiting connection would have sent.
"""

from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import harness
from benchmarks.serving import models, report
from benchmarks.serving.lineup import OURS, interleaved
from benchmarks.serving.load import wrk
from benchmarks.serving.tuning import Tuning

_CONNECTIONS = 16
_HIGHEST_LOAD = 0.8
"""A peer is left out at a rate above this part of its capacity, which is not moderate for it."""


def measure(tuning: Tuning, out: Path, *, quick: bool) -> None:
    """Write `serving-stalls-closed` and `serving-stalls-open`."""
    _closed_loop(tuning, out, seconds=1 if quick else 6)
    _open_loop(tuning, out, seconds=1 if quick else 8)


def _closed_loop(tuning: Tuning, out: Path, seconds: float) -> None:
    send = partial(wrk.send_numbers, connections=_CONNECTIONS, seconds=seconds, stalls=True)
    rows = [
        [
            endpoint.name,
            endpoint.setting,
            f"{run.rate:,.0f}",
            *(f"{percentile * 1e3:,.1f}" for percentile in run.wrk_percentiles),
            report.percentile_ms(run.latencies, 99),
            f"{run.failures:,}",
        ]
        for endpoint, [run] in interleaved(tuning.endpoints(_CONNECTIONS), 1, send).items()
    ]
    header = ["Server", "Setting", "Requests/s", "wrk's p50, ms", "wrk's p99, ms"]
    header += ["Uncorrected p99, ms", "Refused or failed"]
    harness.table(out, "serving-stalls-closed", header, rows)


def _open_loop(tuning: Tuning, out: Path, seconds: float) -> None:
    """Poisson arrivals at half of the slowest peer's capacity, and a third of the fastest's."""
    capacity = {choice.endpoint.name: choice.rate for choice in tuning.choices(128)}
    peers = [rate for name, rate in capacity.items() if name != OURS] or [capacity[OURS]]
    rows = []
    for rate in sorted({round(min(peers) / 2, -1), round(max(peers) / 3, -1)}):
        gaps = np.random.default_rng(0).exponential(1 / rate, int(rate * seconds))
        for endpoint in tuning.endpoints(_CONNECTIONS):
            row = [f"{rate:,.0f}", endpoint.name, endpoint.setting]
            row.append(f"{rate / capacity[endpoint.name]:.0%}")
            if endpoint.name != OURS and rate > _HIGHEST_LOAD * capacity[endpoint.name]:
                rows.append([*row, "not run", "", "", ""])
                continue
            latencies = wrk.replay(endpoint, gaps.cumsum(), 2 * models.STALL_SECONDS, stalls=True)
            row += [report.percentile_ms(latencies, percent) for percent in (50, 99, 99.9)]
            rows.append([*row, f"{np.isinf(latencies).sum():,}"])
    header = ["Arrivals/s", "Server", "Setting", "Of its capacity", "p50, ms", "p99, ms"]
    header += ["p99.9, ms", "Without an answer"]
    harness.table(out, "serving-stalls-open", header, rows)
