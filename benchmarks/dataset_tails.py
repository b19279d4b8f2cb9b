"""Queries on 48 emulated workers: real processes and gRPC, and a function that sleeps.

A task takes the time of a machine of its own: 5% fixed and 95% in proportion to its items, times a
draw from a profile of 38,400 round trips to AWS Lambda. Those were published with the code for
"Sequential Gradient Coding" (github.com/mamaj/Sequential-Gradient-Coding-2).
"""

import os
import time

import numpy as np

import bacc
from bacc_common.data.arrays import Array, relative_error
from benchmarks import harness

WORKERS, ITEMS = 48, 48 * 44 * 2
UNIT = 0.25  # seconds, for the median task of a plain shard
PERCENTILES = 0, 1, 10, 25, 50, 75, 90, 95, 98, 99, 99.5, 99.9, 99.97, 100
SLOWDOWNS = 0.83, 0.91, 0.95, 0.98, 1.0, 1.03, 1.17, 1.43, 1.7, 1.91, 2.17, 3.57, 22.8, 32.9
CONTENDERS = {
    "`parity`, any 44": ("parity", 44, True),
    "`parity`, queries back to back": ("parity", 44, False),
    "Plain shards": ("uncoded", 48, True),
    "Copies in the same memory": ("replication", 44, True),
    "Three full copies": ("replication", 16, True),
}
"""The scheme, the blocks, and whether a query waits until the workers are idle."""


def emulated(x: Array, v: Array, query: int) -> Array:
    """A draw depends on the query and the worker alone, so all contenders meet the same ones."""
    chance = np.random.default_rng([query, os.getppid()]).uniform(0, 100)
    size = 0.05 + 0.95 * len(x) * WORKERS / ITEMS
    time.sleep(UNIT * size * np.interp(chance, PERCENTILES, SLOWDOWNS))
    return x @ v


def main() -> None:
    flags = harness.parser(__doc__).parse_args()
    random, queries, rows = np.random.default_rng(0), 3 if flags.quick else 300, []
    x, v = random.normal(size=(ITEMS, 8)), random.normal(size=8)
    with (
        bacc.LocalCluster(WORKERS, functions={"f": emulated}) as cluster,
        bacc.Client(cluster.address) as client,
    ):
        for name, (scheme, blocks, pauses) in CONTENDERS.items():
            data, times = client.put("x", x, scheme=scheme, blocks=blocks), []
            for query in range(queries):
                result = data.compute("f", params={"v": v, "query": query}, degree=1, deadline=60)
                assert result.exact.all()
                assert relative_error(result.values, x @ v) < 1e-9
                times.append(result.latency / UNIT)
                while pauses:
                    time.sleep(0.05)
                    if not any(worker.busy for worker in client.status().workers):
                        break
            p50, p99 = np.percentile(times, [50, 99])
            rows.append([name, f"{WORKERS / blocks:.2f}×", f"{p50:.2f}", f"{p99:.2f}"])
            print(rows[-1], flush=True)
    harness.table(flags.out, "dataset-tails", ["Held as", "Memory", "p50", "p99"], rows)


if __name__ == "__main__":
    main()
