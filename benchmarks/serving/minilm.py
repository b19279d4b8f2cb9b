"""Requests a second on the real MiniLM, from text: short texts, and a mix with long ones."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import harness
from benchmarks.serving import report, texts
from benchmarks.serving.endpoints import Endpoint
from benchmarks.serving.lineup import Lineup, best, interleaved
from benchmarks.serving.load import wrk

_CONNECTIONS = 128
_HEADER = (
    "Texts",
    "Server",
    "Setting",
    "Requests/s",
    "Range of rounds",
    "Median of short, ms",
    "Median of long, ms",
    "Refused or failed",
    "bacc's rate over it",
)


def measure(lineup: Lineup, out: Path, *, quick: bool) -> None:
    """Write `serving-minilm`. The peers' waits are chosen on the short texts."""
    short, mixed = texts.short_texts(4000), texts.mixed_texts(4000)
    print("Short texts a second, by setting", flush=True)
    endpoints = [
        best(variants, lambda each: wrk.send_texts(each, short, _CONNECTIONS, 0.4, 1.2).rate)
        for variants in lineup.variants.values()
    ]
    rows = []
    # A batch that is padded to a long text takes seconds, so the mix needs long rounds.
    # The machine's speed drifts by more than the servers differ on short texts, so those need many.
    for name, lines, rounds, warm_up, seconds in [
        ("Short", short, 9, 0.6, 2.5),
        ("One in 20 long", mixed, 1, 3, 14),
    ]:
        send = partial(
            wrk.send_texts,
            texts=lines,
            connections=_CONNECTIONS,
            warm_up=warm_up,
            seconds=seconds / 3 if quick else seconds,
        )
        rows += _rows(name, lines, interleaved(endpoints, 1 if quick else rounds, send))
    harness.table(out, "serving-minilm", _HEADER, rows)


def _rows(
    name: str, lines: Sequence[str], results: dict[Endpoint, list[wrk.Run]]
) -> list[list[object]]:
    rates = {endpoint.name: report.median_rate(runs) for endpoint, runs in results.items()}
    is_long = np.array([texts.is_long(line) for line in lines])
    rows: list[list[object]] = []
    for endpoint, runs in results.items():
        latencies = np.concatenate([run.latencies for run in runs])
        long = is_long[np.concatenate([run.items for run in runs])]
        rows.append(
            [
                name,
                endpoint.name,
                endpoint.setting,
                f"{rates[endpoint.name]:,.0f}",
                report.rate_range(runs) if len(runs) > 1 else "",
                report.percentile_ms(latencies[~long], 50),
                report.percentile_ms(latencies[long], 50) if is_long.any() else "",
                f"{sum(run.failures for run in runs):,}",
                report.our_ratio(rates, endpoint.name),
            ]
        )
    return rows
