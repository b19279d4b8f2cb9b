"""Measure the time of an identity function on 12 workers, in bacc, Ray and Dask.

All do the same job with the same code for checking, encoding, decoding and estimating, and wait
for every reply. Ray and Dask run it in their driver, which saves them our hop to the master. Each
is tried in several idioms, and its fastest counts. Run this in a network with loopback alone:

    unshare -rn sh -c 'ip link set lo up && python -m benchmarks.overhead'
"""

import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any
from unittest import mock

import numpy as np

import bacc
from bacc_common.batch.arrays import Array
from bacc_common.codes.options import Options
from bacc_common.service.resources import keep_heap, limit_threads
from bacc_master.jobs.inputs import Inputs
from benchmarks import harness
from benchmarks.peers import running_ray

WORKERS = 12
OPTIONS: dict[str, Any] = {"blocks": 8, "wait_for": WORKERS, "arrange": "none"}
SIZES = {"512 B": ((8, 16), 400), "3.2 MB": ((1024, 784), 80), "64 MiB": ((1024, 16384), 20)}
PATHS = {"shared memory": "1", "gRPC": "0"}
"""For each of bacc's transports, the value of BACC_SHARED_MEMORY."""

Transport = Callable[[Array], Sequence[Array]]


class Echo:
    def apply(self, share: Array) -> Array:
        return share

    def pick(self, shares: Array, number: int) -> Array:
        return shares[number, ...]


def echo(share: Array) -> Array:
    return share


def coded_job(transport: Transport, x: Array) -> Array:
    inputs = Inputs(x, WORKERS, Options(**OPTIONS))
    return np.asarray(harness.run_at_once(inputs, transport(inputs.shares[""]).__getitem__).values)


def start_ray(stack: ExitStack) -> dict[str, Transport]:
    ray = stack.enter_context(running_ray(WORKERS))
    actors = [ray.remote(Echo).remote() for _ in range(WORKERS)]

    def arguments(shares: Array) -> Any:
        return ray.get([a.apply.remote(share) for a, share in zip(actors, shares, strict=True)])

    def one_object(shares: Array) -> Any:
        stored = ray.put(shares)
        return ray.get([actor.pick.remote(stored, n) for n, actor in enumerate(actors)])

    arguments(np.zeros((WORKERS, 1)))
    return {"actors, shares as arguments": arguments, "actors, shares in one object": one_object}


def start_dask(stack: ExitStack) -> dict[str, Transport]:
    from distributed import Client

    warnings.filterwarnings("ignore", "Sending large graph")
    client = stack.enter_context(
        Client(n_workers=WORKERS, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    )
    addresses = list(client.nthreads())
    actors = [
        client.submit(Echo, actor=True, workers=[at], pure=False).result() for at in addresses
    ]

    def tasks(shares: Array) -> Any:
        return client.gather(client.map(echo, list(shares), pure=False), direct=True)

    def scattered(shares: Array) -> Any:
        parts = client.scatter(list(shares), direct=True, hash=False)
        return client.gather(client.map(echo, parts, pure=False), direct=True)

    def on_actors(shares: Array) -> Any:
        calls = [actor.apply(share) for actor, share in zip(actors, shares, strict=True)]
        return [call.result() for call in calls]

    return {"tasks": tasks, "scatter, then tasks": scattered, "actors": on_actors}


def start_bacc(stack: ExitStack) -> Callable[[Array], Array]:
    cluster = stack.enter_context(bacc.LocalCluster(WORKERS, functions={"echo": lambda x: x}))
    client = stack.enter_context(bacc.Client(cluster.address))
    return lambda x: client.compute("echo", x, **OPTIONS).values


def compare(
    engine: str,
    start: Callable[[ExitStack], dict[str, Transport]],
    paths: Sequence[str],
    quick: bool,
) -> Iterator[list[str]]:
    """Yield a column for each path. Only one rival runs, as even an idle one uses the cores."""
    with ExitStack() as stack:
        transports = start(stack)
        fastest = {size: fastest_idiom(transports, size, quick) for size in SIZES}
        for path in paths:
            with ExitStack() as own, mock.patch.dict(os.environ, BACC_SHARED_MEMORY=PATHS[path]):
                ours, column = start_bacc(own), [f"bacc ({path}) / {engine}"]
                for size, (x, idiom) in fastest.items():
                    job = partial(coded_job, transports[idiom], x)
                    np.testing.assert_allclose(job(), ours(x), atol=1e-5)
                    contenders: Any = {"theirs": job, "ours": partial(ours, x)}
                    times = harness.race(contenders, 1 if quick else SIZES[size][1]).values()
                    column.append(" / ".join(map(harness.milliseconds, reversed(times))))
                yield column


def fastest_idiom(transports: dict[str, Transport], size: str, quick: bool) -> tuple[Array, str]:
    shape, rounds = SIZES[size]
    x = np.random.default_rng(0).random(shape, np.float32)
    jobs: Any = {name: partial(coded_job, transport, x) for name, transport in transports.items()}
    trial = harness.race(jobs, 1 if quick else max(rounds // 8, 5))
    return x, min(trial, key=lambda name: float(np.median(trial[name])))


def main() -> None:
    flags = harness.parser(__doc__).parse_args()
    limit_threads(1)
    keep_heap()
    header, *rows = zip(
        ["Input", *SIZES],
        *compare("Ray", start_ray, [*PATHS], flags.quick),
        *compare("Dask", start_dask, ["shared memory"], flags.quick),
        strict=True,
    )
    harness.table(flags.out, "overhead", header, rows)


if __name__ == "__main__":
    main()
