"""A cluster under traffic: overload, a small job behind a large one, memory, and rare stalls.

The workers are emulated: real processes whose function sleeps, so that two cores do for all.
"""

import asyncio
import random
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import psutil

import bacc
from bacc_common.data.arrays import Array
from benchmarks import harness

WORKERS, DEADLINE = 4, 1.0
MODELS = {
    "100 ms a call": (0.1, 0.0, 1),
    "200 ms a call": (0.2, 0.0, 10),
    "5 ms an item": (0.0, 0.005, 40),
}
"""The seconds for a call and for each item, and the items of a request."""
SCHEMES = "auto", "hedged", "uncoded", "berrut"


def sleeps(x: Array, fixed: float = 0.0, each: float = 0.0, stalls: float = 0.0) -> Array:
    time.sleep(fixed + each * len(x) + 2 * (random.random() < stalls))
    return np.tanh(x)


def hungry(x: Array) -> Array:
    """It takes a millisecond and 0.25 MB for each item, as a network's activations do."""
    activations = np.ones((len(x), 2**15))
    time.sleep(0.001 * len(x))
    return x * activations[:, 0]


async def offer(address: str, model: str, scheme: str, load: float, seconds: float) -> list[str]:
    """Poisson arrivals on a new cluster. The first fifth of the time is not counted."""
    fixed, each, items = MODELS[model]
    capacity, params = WORKERS / (fixed + each * items), {"fixed": fixed, "each": each}
    gaps = np.random.default_rng(0).exponential(
        1 / (load * capacity), int(load * capacity * seconds)
    )
    starts, began = np.cumsum(gaps), time.monotonic()

    async def request(start: float) -> tuple[float, float, bool]:
        await asyncio.sleep(began + start - time.monotonic())
        sent, exact, refused = time.monotonic(), 0.0, False
        try:
            job = client.compute(
                "f", np.ones(items), scheme=scheme, deadline=DEADLINE, params=params
            )
            exact = (await job).exact.mean()
        except (bacc.LimitError, bacc.DeadlineError) as error:
            refused = isinstance(error, bacc.LimitError)
        return (took := time.monotonic() - sent), exact * (took <= DEADLINE), refused

    async with bacc.AsyncClient(address) as client:
        ended = np.array(await asyncio.gather(*map(request, starts)))
    took, exact, refused = ended.T
    # By the time of the answer, or the queue that is left at the end would count as capacity.
    counted = (starts + took > starts[-1] / 5) & (starts + took <= starts[-1])
    served = exact[counted].sum() / (capacity * 0.8 * starts[-1])
    late = np.mean((exact < 1)[counted] & (refused == 0)[counted])
    refusal = f"{np.median(took[refused == 1]) * 1e3:.0f}" if refused.any() else "none"
    return [model, str(items), f"`{scheme}`", f"{load:g}×", f"{served:.0%}", f"{late:.1%}", refusal]


def overload(out: Path, quick: bool) -> None:
    cases = [(model, "auto") for model in MODELS] + [("5 ms an item", "hedged")]
    rows = []
    for model, scheme in cases[: 1 if quick else None]:
        for load in 2, 5:
            with bacc.LocalCluster(WORKERS, functions={"f": sleeps}) as cluster:
                rows.append(
                    asyncio.run(offer(cluster.address, model, scheme, load, 3 if quick else 20))
                )
    header = ["Function", "Items", "Scheme", "Offered", "Exact in time, of capacity"]
    harness.table(out, "overload", [*header, "Admitted but late", "A refusal takes, ms"], rows)


def passing_row(scheme: str, seconds: float) -> list[str]:
    """The large job runs alone, and then with a request of one item twice a second."""
    x = np.ones(640)
    with (
        bacc.LocalCluster(WORKERS, functions={"f": sleeps}) as cluster,
        bacc.Client(cluster.address) as client,
        ThreadPoolExecutor(1) as pool,
    ):
        rows = len(x) / (2 if scheme == "berrut" else WORKERS)
        params = {"each": seconds / rows}
        client.compute("f", x, scheme=scheme, params=params)
        alone, waits = client.compute("f", x, scheme=scheme, params=params).latency, []
        large = pool.submit(client.compute, "f", x, scheme=scheme, params=params)
        while not time.sleep(0.43) and not large.done():
            waits.append(client.compute("f", x[:1], scheme="auto", params=params).latency)
        beside = large.result().latency
    times = alone, np.median(waits), max(waits)
    return [f"`{scheme}`", *(f"{value:.2f}" for value in times), f"{beside / alone:.2f}×"]


def peak_memory(scheme: str, items: int, max_batch: int | None) -> float:
    """That of the largest worker with its function's process, in MiB, on a new cluster."""
    functions = {"f": bacc.function(hungry, max_batch=max_batch)}
    with (
        bacc.LocalCluster(2, functions=functions) as cluster,
        bacc.Client(cluster.address) as client,
    ):
        families = [[p := psutil.Process(pid), *p.children()] for pid in cluster.worker_pids]
        peak, done = 0, threading.Event()

        def watch() -> None:
            nonlocal peak
            while not done.wait(0.005):
                peak = max(peak, *(sum(p.memory_info().rss for p in own) for own in families))

        with ThreadPoolExecutor(1) as pool:
            pool.submit(watch)
            try:
                client.compute("f", np.ones(items), scheme=scheme)
            finally:
                done.set()
    return peak / 2**20


def memory(out: Path, items: int) -> None:
    rows = []
    for scheme, max_batch in ("auto", None), ("auto", 32), ("uncoded", None), ("uncoded", 32):
        few, many = (peak_memory(scheme, count, max_batch) for count in (items, 10 * items))
        rows.append(
            [f"`{scheme}`", max_batch or "", f"{few:.0f}", f"{many:.0f}", f"{many / few:.2f}×"]
        )
    header = [
        "Scheme",
        "`max_batch`",
        f"{items:,} items, MiB",
        f"{10 * items:,} items, MiB",
        "Ratio",
    ]
    harness.table(out, "worker-memory", header, rows)


def stalls_row(title: str, items: int, fixed: float, each: float, jobs: int) -> list[str]:
    """One call in 100 stalls for 2 s. The deadline is 2.5 times an even split's time."""
    params, deadline = {"fixed": fixed, "each": each, "stalls": 0.01}, 0.25
    errors = exact = 0
    with (
        bacc.LocalCluster(16, functions={"f": sleeps}) as cluster,
        bacc.Client(cluster.address) as client,
    ):
        for _ in range(jobs):
            try:
                x = np.linspace(0, 1, items)
                exact += client.compute(
                    "f", x, scheme="auto", deadline=deadline, params=params
                ).exact.all()
            except bacc.DeadlineError:
                errors += 1
    return [title, str(items), str(jobs), str(errors), f"{exact / jobs:.1%}"]


def main() -> None:
    flags = harness.parser(__doc__).parse_args()
    overload(flags.out, flags.quick)
    rows = [passing_row(s, 2 if flags.quick else 8) for s in SCHEMES[: 1 if flags.quick else None]]
    header = ["The large job", "Alone, s", "One item, median s", "Longest, s", "Large job / alone"]
    harness.table(flags.out, "passing", header, rows)
    memory(flags.out, 100 if flags.quick else 2000)
    cases = [
        ("100 ms a call", 1, 0.1, 0),
        ("100 ms a call", 64, 0.1, 0),
        ("5 ms an item", 320, 0, 0.005),
    ]
    rows = [
        stalls_row(*case, 5 if flags.quick else 400) for case in cases[: 1 if flags.quick else None]
    ]
    harness.table(
        flags.out, "rare-stalls", ["Function", "Items", "Jobs", "`DeadlineError`", "Exact"], rows
    )


if __name__ == "__main__":
    main()
