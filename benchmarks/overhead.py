"""Measure the time of an identity function on 12 workers, in bacc and in Ray.

Both do the same job with the same code for checking, encoding, decoding and estimating, and wait
for every reply. Ray runs it in its driver, which saves it our hop to the master. It is tried in two
idioms, and the faster counts.
"""

import os
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any
from unittest import mock

import numpy as np

import bacc
from bacc_common.batch.arrays import Array
from bacc_common.codes.options import Options
from bacc_common.service.resources import keep_heap, limit_threads
from bacc_master.jobs.inputs import Inputs
from bacc_master.scheduler.costs import CostModel
from bacc_master.scheduler.presets import policy_for
from bacc_master.scheduler.simulated import Behaviour, SimulatedCluster
from bacc_master.scheduler.spec import JobSpec
from benchmarks import harness, services

WORKERS = 12
OPTIONS: dict[str, Any] = {"scheme": "berrut", "blocks": 8, "wait_for": WORKERS, "arrange": "none"}
SIZES = {"512 B": ((8, 16), 400), "3.2 MB": ((1024, 784), 80), "64 MiB": ((1024, 16384), 20)}
PATHS = {"shared memory": "1", "gRPC": "0"}
"""For each of bacc's transports, the value of BACC_SHARED_MEMORY."""

Transport = Callable[[Array], Sequence[Array]]


class Echo:
    def apply(self, share: Array) -> Array:
        return share

    def pick(self, shares: Array, number: int) -> Array:
        return shares[number, ...]


def coded_job(transport: Transport, x: Array) -> Array:
    """Run the master's own code, on a simulated cluster whose replies the transport has brought."""
    inputs, cluster = Inputs({"": x}, WORKERS, Options(**OPTIONS)), SimulatedCluster(WORKERS)
    replies = transport(inputs.shares[""])
    policy = policy_for(inputs, JobSpec(CostModel()), cluster.workers)
    workers = Behaviour(lambda task: {"": replies[task.work.share]})
    return np.asarray(cluster.complete(cluster.run(policy, workers)).values[""])


def ray_idioms(ray: Any) -> list[Transport]:
    actors = [ray.remote(Echo).remote() for _ in range(WORKERS)]

    def arguments(shares: Array) -> Any:
        return ray.get([a.apply.remote(share) for a, share in zip(actors, shares, strict=True)])

    def one_object(shares: Array) -> Any:
        stored = ray.put(shares)
        return ray.get([actor.pick.remote(stored, n) for n, actor in enumerate(actors)])

    arguments(np.zeros((WORKERS, 1)))
    return [arguments, one_object]


def race(jobs: Sequence[Callable[[], object]], rounds: int) -> list[list[float]]:
    """The times of each job, after one call that is not timed."""
    for job in jobs:
        job()
    return [*harness.in_turns(jobs, rounds, harness.seconds).values()]


def fastest_idiom(idioms: list[Transport], size: str, quick: bool) -> tuple[Array, Transport]:
    shape, rounds = SIZES[size]
    x = np.random.default_rng(0).random(shape, np.float32)
    jobs = [partial(coded_job, idiom, x) for idiom in idioms]
    times = race(jobs, 1 if quick else max(rounds // 8, 5))
    return x, idioms[np.median(times, axis=1).argmin()]


def column(path: str, fastest: dict[str, tuple[Array, Transport]], quick: bool) -> Iterator[str]:
    yield f"bacc ({path}) / Ray"
    with (
        mock.patch.dict(os.environ, BACC_SHARED_MEMORY=PATHS[path]),
        bacc.LocalCluster(WORKERS, functions={"echo": lambda x: x}) as cluster,
        bacc.Client(cluster.address) as client,
    ):
        for size, (x, idiom) in fastest.items():
            theirs = partial(coded_job, idiom, x)
            ours = partial(client.compute, "echo", x, **OPTIONS)
            np.testing.assert_allclose(theirs(), ours().values, atol=1e-5)
            times = race([theirs, ours], 1 if quick else SIZES[size][1])
            yield " / ".join(map(harness.milliseconds, reversed(times)))


def main() -> None:
    flags = harness.parser(__doc__).parse_args()
    services.isolate()
    limit_threads(1)
    keep_heap()
    with services.running_ray(WORKERS) as ray:
        idioms = ray_idioms(ray)
        fastest = {size: fastest_idiom(idioms, size, flags.quick) for size in SIZES}
        columns = [[*column(path, fastest, flags.quick)] for path in PATHS]
    header, *rows = zip(["Input", *SIZES], *columns, strict=True)
    harness.table(flags.out, "overhead", header, rows)


if __name__ == "__main__":
    main()
