"""Datasets: how exact parity is, how it treats a curved function, and how fast a query is.

Run this in a network with loopback alone, because Ray looks for outside addresses:

    unshare -rn sh -c 'ip link set lo up && python -m benchmarks.datasets'
"""

import itertools
import os
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import bacc
from bacc_common.data.arrays import Array, relative_error
from benchmarks import harness
from benchmarks.peers import running_ray
from benchmarks.services import frozen

WORKERS, BLOCKS, WIDTH = 12, 10, 768
PAIRS = list(itertools.combinations(range(WORKERS), 2))
RIVALS: dict[str, dict[str, Any]] = {
    "parity": {},
    "systematic": {},
    "berrut": {},
    "spline": {},
    "lagrange": {"degree": 1},
    "replication": {"fill": "nearest"},
    "uncoded": {"fill": "nearest"},
}
GAINS = 0.1, 0.3, 1.0


def exactness_rows(draws: int) -> Iterator[list[str]]:
    random = np.random.default_rng(0)
    many = [harness.draw_stragglers(random, 110, 10) for _ in range(draws)]
    for workers, blocks, losses in (WORKERS, BLOCKS, PAIRS), (110, 100, many):
        worst = []
        for dtype in np.float32, np.float64:
            x, v = random.normal(size=(2000, 128)).astype(dtype), random.normal(size=128)
            run = partial(bacc.simulate, "dot", x, workers=workers, blocks=blocks, scheme="parity")
            results = (run(stragglers=lost, params={"v": v}) for lost in losses)
            errors = [relative_error(result.values, x @ v) for result in results]
            worst += np.median(errors), max(errors)
        yield [f"{blocks} of {workers}", f"{len(losses):,}", *(f"{error:.1e}" for error in worst)]


def curved_rows(pairs: list[tuple[int, int]]) -> Iterator[list[str]]:
    """Each pair of lost workers meets items and a matrix of its own."""
    honest = []
    for scheme, options in RIVALS.items():
        cells = []
        for gain in GAINS:
            random, errors, ratios = np.random.default_rng(1), [], []
            for lost in pairs:
                x, matrix = random.normal(size=(2, 256, 256))

                def f(batch: Array, weights: Array = gain * matrix / 16) -> Array:
                    return np.tanh(batch @ weights)

                result = bacc.simulate(
                    f, x, workers=WORKERS, blocks=8, stragglers=lost, scheme=scheme, **options
                )
                errors.append(relative_error(result.values, f(x)))
                if not result.exact.all():
                    ratios.append(result.error_estimate / errors[-1])
            cells.append(f"{np.mean(errors):.3f}")
            if scheme == "parity":
                honest.append(f"{np.mean(np.abs(np.log(ratios)) < np.log(3)):.0%}")
        yield [f"`{scheme}`", *cells]
    yield ["`parity`'s estimates within 3×", *honest]


class Shard:
    def __init__(self, rows: Array) -> None:
        self._rows = rows.copy()

    def dot(self, v: Array) -> Array:
        return self._rows @ v


def ray_query(stack: ExitStack, x: Array, v: Array) -> Callable[[], Array]:
    ray = stack.enter_context(running_ray(WORKERS))
    shard = ray.remote(num_cpus=1)(Shard)  # which also limits each to one BLAS thread
    actors = [shard.remote(rows) for rows in np.array_split(x, WORKERS)]
    return lambda: np.concatenate(ray.get([actor.dot.remote(v) for actor in actors]))


def turn(query: Callable[[], object], queries: int = 8) -> list[float]:
    """The pause lets the last contender's threads stop spinning, and the first query warms up."""
    time.sleep(0.25)
    return [harness.seconds(query) for _ in range(queries + 1)][1:]


def speed_rows(size: int, turns: int) -> Iterator[list[str]]:
    random = np.random.default_rng(0)
    x, v = random.random((size // 4 // WIDTH, WIDTH), np.float32), random.random(WIDTH, np.float32)
    with ExitStack() as stack:
        cluster = stack.enter_context(bacc.LocalCluster(WORKERS))
        client = stack.enter_context(bacc.Client(cluster.address))
        index, plain = (
            client.put("index", x, blocks=BLOCKS),
            client.put("plain", x, scheme="uncoded"),
        )

        def query(data: bacc.Dataset = index) -> Array:
            return np.asarray(data.compute("dot", params={"v": v}).values)

        def against(names: dict[str, Callable[[], list[float]]]) -> Iterator[list[str]]:
            times: dict[str, list[float]] = {name: [] for name in ("ours", *names)}
            for _ in range(turns):
                for name, run in {"ours": partial(turn, query), **names}.items():
                    times[name] += run()
            ours = times.pop("ours")
            for name, theirs in times.items():
                yield [
                    name,
                    *map(harness.milliseconds, (theirs, ours)),
                    harness.ratio(ours, theirs),
                ]

        def with_two_frozen() -> list[float]:
            with frozen(*cluster.worker_pids[2:4]):
                return turn(query)

        assert relative_error(query(), x @ v) < 1e-5
        with threadpool_limits(os.cpu_count()):
            yield from against(
                {
                    "NumPy on all cores": partial(turn, lambda: x @ v),
                    "bacc, plain shards": partial(turn, partial(query, plain)),
                    "bacc, `parity`, two frozen": with_two_frozen,
                }
            )
        on_ray = ray_query(stack, x, v)  # last, because even an idle Ray keeps the cores busy
        assert relative_error(on_ray(), x @ v) < 1e-5
        yield from against({"Ray actors, plain shards": partial(turn, on_ray)})


def main() -> None:
    flags = harness.parser(__doc__).parse_args()
    header = [
        "Replies",
        "Losses tried",
        *(f"float{bits}, {what}" for bits in (32, 64) for what in ("median", "worst")),
    ]
    harness.table(flags.out, "parity-exact", header, exactness_rows(5 if flags.quick else 1000))
    header = ["Scheme", *(f"g = {gain:g}" for gain in GAINS)]
    harness.table(
        flags.out, "parity-curved", header, curved_rows(PAIRS[: 2 if flags.quick else 66])
    )
    header = ["Beside", "Its time, ms", "`parity`, healthy, ms", "`parity` / it"]
    rows = speed_rows(10**7, 1) if flags.quick else speed_rows(10**9, 15)
    harness.table(flags.out, "dataset-speed", header, rows)


if __name__ == "__main__":
    main()
