"""Measure the latency of exact queries of a dataset, on 48 emulated workers that straggle.

A task takes the time of a machine of its own: 5% fixed and 95% in proportion to its items, times a
draw from a profile of 38,400 round trips to AWS Lambda. Those were published with the code for
"Sequential Gradient Coding" (github.com/mamaj/Sequential-Gradient-Coding-2).
"""

import random
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from threading import Barrier

import numpy as np

import bacc
from bacc_common.batch.arrays import Array, relative_error
from benchmarks import harness
from benchmarks.tails.cells import LAMBDA

WORKERS, ITEMS = 48, 48 * 44 * 2
UNIT = 0.4  # seconds, for the median task of a plain shard
CONTENDERS = {
    "`parity`, any 44 of 48": ("parity", 44),
    "Plain shards": ("uncoded", 48),
    "Replicas in the same memory": ("replication", 44),
    "Three full replicas": ("replication", 16),
}


def emulated(x: Array, v: Array) -> Array:
    time.sleep(UNIT * LAMBDA.time(len(x) * LAMBDA.items / ITEMS, random.Random()))
    return x @ v


def rows_of(name: str, cluster: bacc.LocalCluster, queries: int) -> list[list[str]]:
    scheme, blocks = CONTENDERS[name]
    x, v = np.random.default_rng(0).normal(size=(ITEMS, 8)), np.arange(8.0)
    with bacc.Client(cluster.address) as client:
        data = client.put("x", x, scheme=scheme, blocks=blocks)

        def row(title: str, pauses: bool) -> list[str]:
            times = []
            for _ in range(queries):
                result = data.compute("f", params={"v": v}, degree=1, deadline=60)
                assert result.exact.all()
                assert relative_error(result.values, x @ v) < 1e-9
                times.append(result.latency)
                while pauses:
                    time.sleep(0.15)
                    if not any(worker.busy for worker in client.status().workers):
                        break
            p50, p99 = (harness.percentile(times, percent) for percent in (50, 99))
            return [title, f"{WORKERS / blocks:.2f}×", f"{p50:.2f}", f"{p99:.2f}"]

        rows = [row(name, pauses=True)]
        if scheme == "parity":  # which leaves workers busy with abandoned calls
            rows.append(row("`parity`, queries back to back", pauses=False))
    print(rows, flush=True)
    return rows


def rows_on_one_cluster(names: list[str], queries: int, ready: Barrier) -> list[list[str]]:
    with bacc.LocalCluster(WORKERS, functions={"f": emulated}) as cluster:
        ready.wait(timeout=600)
        return [row for name in names for row in rows_of(name, cluster, queries)]


def main() -> None:
    """Two clusters share the contenders, which halves the time. More would fill two cores."""
    flags = harness.parser(__doc__).parse_args()
    names = [*CONTENDERS]
    run = partial(rows_on_one_cluster, queries=3 if flags.quick else 300, ready=Barrier(2))
    with ThreadPoolExecutor(2) as pool:
        rows = [row for table in pool.map(run, (names[:2], names[2:])) for row in table]
    harness.table(flags.out, "dataset-tails", ["Stored as", "Memory", "p50, s", "p99, s"], rows)


if __name__ == "__main__":
    main()
