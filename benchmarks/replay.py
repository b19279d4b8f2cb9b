"""Measure job latency on emulated workers that replay the step times of a real training job.

The traces are Alibaba's (github.com/alibaba/clusterdata, cluster-trace-gpu-v2020, folder
mini-batch-time; CC BY 4.0): CSV files with the columns `worker` and `batch_time_norm`.
"""

import csv
import os
import time
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import bacc
from bacc_common.batch.arrays import Array
from benchmarks import harness
from benchmarks.tails.cells import CPU, WARM_UP

UNIT = 0.2  # seconds, for an even part of a job at the trace's median speed
ROWS = 22  # items for each worker
CONTENDERS: dict[str, dict[str, Any]] = {
    "`auto`": {"scheme": "auto"},
    "`hedged`": {"scheme": "hedged"},
    "`replication`": {"scheme": "replication"},
}


@dataclass(frozen=True)
class Replayed:
    """A function that sleeps for each item, as slowly as its worker ran at that step."""

    slowdowns: Array
    """By worker and step."""

    def __call__(self, x: Array, step: int, workers: list[int]) -> Array:
        size = CPU + (1 - CPU) * len(x) / ROWS
        time.sleep(UNIT * size * self.slowdowns[workers.index(os.getppid()), step])
        return x


def read_trace(file: Path) -> Array:
    times = defaultdict(list)
    with file.open(newline="") as rows:
        for row in csv.DictReader(rows):
            times[int(row["worker"])].append(float(row["batch_time_norm"]))
    steps = min(map(len, times.values()))
    table = np.array([times[worker][:steps] for worker in sorted(times)])
    return table / np.median(table)


def latencies(slowdowns: Array, options: dict[str, Any], jobs: int) -> Array:
    """The milliseconds of jobs that run one after another, spread evenly over the trace."""
    workers, steps = slowdowns.shape
    x, times = np.ones(ROWS * workers), []
    replayed = bacc.function(Replayed(slowdowns), split=True)
    with (
        bacc.LocalCluster(workers, functions={"f": replayed}) as cluster,
        bacc.Client(cluster.address) as client,
    ):
        for step in np.linspace(0, steps - 1, WARM_UP + jobs).astype(int).tolist():
            params = {"step": step, "workers": [*cluster.worker_pids]}
            result = client.compute("f", x, params=params, deadline=60, **options)
            assert result.exact.all()
            times.append(1e3 * result.latency)
    return np.array(times[WARM_UP:])


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("traces", type=Path, nargs="+")
    flags, rows = parser.parse_args(), []
    for trace in flags.traces:
        slowdowns = read_trace(trace)
        jobs = 5 if flags.quick else min(slowdowns.shape[1] - WARM_UP, 400)
        with ThreadPoolExecutor(len(CONTENDERS)) as pool:
            measured = pool.map(partial(latencies, slowdowns, jobs=jobs), CONTENDERS.values())
        cells = ["{:.0f} / {:.0f}".format(*np.percentile(times, [50, 95])) for times in measured]
        rows.append([trace.stem, f"{jobs}", *cells])
    harness.table(flags.out, "replay", ["Trace", "Jobs", *CONTENDERS], rows)


if __name__ == "__main__":
    main()
