"""Small jobs a second from 20 clients at once: our cluster beside Ray actors.

The job is the smallest of `overhead`. Clients are threads of one process, or processes of their
own, and each system counts with whichever suits it. Run this in a network with loopback alone:

    unshare -rn sh -c 'ip link set lo up && python -m benchmarks.throughput'
"""

import multiprocessing
import os
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import ExitStack
from functools import cache, partial
from typing import Any
from unittest import mock

import numpy as np

import bacc
from bacc_common.data.arrays import Array
from bacc_common.service.resources import limit_threads
from benchmarks import harness
from benchmarks.overhead import OPTIONS, PATHS, SIZES, WORKERS, Echo, coded_job
from benchmarks.peers import running_ray

CLIENTS = 20
X = np.random.default_rng(0).random(SIZES["512 B"][0], np.float32)

Window = tuple[float, float]
Load = Callable[[Window], int]
"""Keeps all clients busy, and counts the jobs that end within a window of the monotonic clock."""


def count_jobs(job: Callable[[], object], window: Window) -> int:
    count = 0
    while time.monotonic() < window[1]:
        job()
        count += window[0] < time.monotonic() < window[1]
    return count


@cache
def connected(address: str) -> bacc.Client:
    return bacc.Client(address)


def our_client(address: str, window: Window) -> int:
    return count_jobs(partial(connected(address).compute, "echo", X, **OPTIONS), window)


class RayClient:
    def run(self, actors: list[Any], window: Window) -> int:
        import ray

        def transport(shares: Array) -> Any:
            return ray.get([a.apply.remote(s) for a, s in zip(actors, shares, strict=True)])

        return count_jobs(partial(coded_job, transport, X), window)


def on_pool(pool: Any, client: Callable[[Window], int]) -> Load:
    return lambda window: sum(pool.map(client, [window] * CLIENTS))


def start_ray(stack: ExitStack, threads: ThreadPoolExecutor) -> dict[str, Load]:
    ray = stack.enter_context(running_ray(1))
    actors = [ray.remote(num_cpus=0)(Echo).remote() for _ in range(WORKERS)]
    clients = [ray.remote(num_cpus=0)(RayClient).remote() for _ in range(CLIENTS)]
    return {
        "threads": on_pool(threads, partial(RayClient().run, actors)),
        "processes": lambda window: sum(ray.get([c.run.remote(actors, window) for c in clients])),
    }


def start_bacc(stack: ExitStack, threads: ThreadPoolExecutor) -> dict[str, Load]:
    cluster = stack.enter_context(bacc.LocalCluster(WORKERS, functions={"echo": lambda x: x}))
    pool = stack.enter_context(ProcessPoolExecutor(CLIENTS, multiprocessing.get_context("spawn")))
    client = partial(our_client, cluster.address)
    return {"threads": on_pool(threads, client), "processes": on_pool(pool, client)}


def rate(load: Load, seconds: float) -> float:
    began = time.monotonic() + 0.5
    return load((began, began + seconds)) / seconds


def main() -> None:
    flags = harness.parser(__doc__).parse_args()
    limit_threads(1)
    rows = []
    with ExitStack() as stack:
        threads = stack.enter_context(ThreadPoolExecutor(CLIENTS))
        rays = start_ray(stack, threads)
        for path, setting in PATHS.items():
            with ExitStack() as own, mock.patch.dict(os.environ, BACC_SHARED_MEMORY=setting):
                systems = rays, start_bacc(own, threads)
                loads = [load for system in systems for load in system.values()]
                for load in loads * 2:  # until all processes have started
                    rate(load, 1)
                turns = [[rate(load, 2) for load in loads] for _ in range(1 if flags.quick else 3)]
            rates = np.median(turns, axis=0)
            ratio = rates[2:].max() / rates[:2].max()
            rows.append([path, *(f"{jobs:.0f}" for jobs in rates), f"{ratio:.2f}×"])
    header = [f"{system}, {kind}" for system in ("Ray", "bacc") for kind in rays]
    harness.table(flags.out, "throughput", ["Our path", *header, "Best / best"], rows)


if __name__ == "__main__":
    main()
