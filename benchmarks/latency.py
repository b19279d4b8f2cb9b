"""Latency and accuracy of LeNet inference, for every scheme on the same 12 real workers."""

import itertools
import os
import random
import signal
import threading
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch

import bacc
from bacc._files.datasets import LabelledData
from benchmarks import harness
from benchmarks.classifiers import classifier

BATCH = 256
DEADLINE = 1.0
HICCUP = 0.3
CODED = {"blocks": 8, "wait_for": 10}
SCHEMES: dict[str, dict[str, Any]] = {
    "berrut": {"scheme": "berrut", **CODED},
    "spline": {"scheme": "spline", **CODED},
    "systematic": {"scheme": "systematic", **CODED},
    "replication, 8 blocks, filled": {"scheme": "replication", "fill": "nearest", **CODED},
    "uncoded, first 10, filled": {"scheme": "uncoded", "fill": "nearest", "wait_for": 10},
    "replication, 6 blocks": {"scheme": "replication"},
    "hedged": {"scheme": "hedged"},
    "wait for all": {"scheme": "uncoded"},
}


@dataclass
class Record:
    latencies: list[float] = field(default_factory=list)
    points_lost: list[float] = field(default_factory=list)

    def percentile(self, percent: float) -> float:
        return 1e3 * float(np.percentile(self.latencies, percent))

    def __str__(self) -> str:
        lost = f"{np.mean(self.points_lost):.1f}".replace("-0.0", "0.0")
        return f"{self.percentile(50):.0f} / {self.percentile(99):.0f} / {lost}"


class Bench:
    def __init__(self, model: torch.nn.Module, data: LabelledData) -> None:
        self.model, self.x, self.y = model.requires_grad_(False), data.test_x, data.test_y
        self.right = model(torch.from_numpy(self.x)).argmax(dim=1).numpy() == self.y

    @contextmanager
    def cluster(self, delays: dict[int, Any]) -> Iterator[tuple[bacc.Client, tuple[int, ...]]]:
        model = self.model

        def sometimes_busy(x: np.ndarray) -> torch.Tensor:
            until = time.monotonic() + HICCUP * (random.random() < 0.005)
            while time.monotonic() < until:
                pass
            return model(torch.from_numpy(x))

        functions = {"lenet": model, "busy": sometimes_busy}
        with (
            bacc.LocalCluster(12, functions=functions, delays=delays) as cluster,
            bacc.Client(cluster.address) as client,
        ):
            for _ in range(6):
                client.compute("lenet", self.x[:BATCH], deadline=DEADLINE, **CODED)
            yield client, cluster.worker_pids

    def burst(self, client: bacc.Client, function: str, scheme: str, record: Record) -> None:
        """Up to 25 jobs, or a second and a half of them."""
        began = time.monotonic()
        for _ in range(25):
            start = len(record.latencies) % (len(self.x) // BATCH) * BATCH
            batch = slice(start, start + BATCH)
            result = client.compute(function, self.x[batch], deadline=DEADLINE, **SCHEMES[scheme])
            right = np.where(result.missing, 0.1, result.values.argmax(axis=1) == self.y[batch])
            record.latencies.append(result.latency)
            record.points_lost.append(100 * (self.right[batch] - right).mean())
            if time.monotonic() - began > 1.5:
                break

    def all_schemes(
        self, client: bacc.Client, rounds: int, function: str = "lenet"
    ) -> dict[str, Record]:
        records: dict[str, Record] = defaultdict(Record)
        for _, scheme in itertools.product(range(rounds), SCHEMES):
            self.burst(client, function, scheme, records[scheme])
        return records


@contextmanager
def freezing(pids: tuple[int, ...]) -> Iterator[None]:
    """Keep stopping a random worker for a moment, as a long garbage collection would."""
    done, choose = threading.Event(), random.Random(0).choice

    def freeze() -> None:
        while not done.wait(HICCUP):
            os.kill(pid := choose(pids), signal.SIGSTOP)
            done.wait(HICCUP)
            os.kill(pid, signal.SIGCONT)

    thread = threading.Thread(target=freeze)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def draw(out: Path, scenarios: dict[str, dict[str, Record]]) -> None:
    canvas, axes = harness.figure(1, 2, (10, 3.9), sharex=True, sharey=True)
    for axis, name in zip(axes, ("Two slow", "Heavy tails"), strict=True):
        for (scheme, record), marker in zip(scenarios[name].items(), "ooosssDD", strict=True):
            lost, span = np.mean(record.points_lost), [record.percentile(p) for p in (50, 99)]
            axis.plot(span, [lost, lost], marker=marker, markevery=[1], label=scheme, alpha=0.85)
        axis.set(title=name, xscale="log", xlabel="latency in ms, from p50 to p99 (marker)")
        harness.ticks(axis, [20, 50, 100, 200, 500, 1000])
    axes[0].set_ylabel("points of accuracy lost")
    canvas.legend(*axes[0].get_legend_handles_labels(), loc="outside right center")
    harness.save(out, "latency", canvas)


def main() -> None:
    flags = harness.parser(__doc__, data=True).parse_args()
    rounds = 1 if flags.quick else 8
    torch.set_num_threads(1)
    bench = Bench(*classifier("fashion-mnist", flags.data_dir, flags.out))
    scenarios = {}
    with ExitStack() as stack:
        healthy, pids = stack.enter_context(bench.cluster({}))
        scenarios["Healthy"] = bench.all_schemes(healthy, rounds)
        delay = 20 * scenarios["Healthy"]["berrut"].percentile(50) / 1e3
        with bench.cluster({3: delay, 7: delay}) as (slowed, _):
            scenarios["Two slow"] = bench.all_schemes(slowed, rounds)
            runs = [(healthy, "berrut"), (slowed, "berrut"), (slowed, "wait for all")]
            normal, coded, waiting = records = [Record() for _ in runs]
            for _, ((client, scheme), record) in itertools.product(
                range(2 * rounds), zip(runs, records, strict=True)
            ):
                bench.burst(client, "lenet", scheme, record)
        with freezing(pids):
            scenarios["Frozen"] = bench.all_schemes(healthy, rounds)
        scenarios["Busy"] = bench.all_schemes(healthy, rounds, "busy")
    for name, delays in {
        "Heavy tails": dict.fromkeys(range(12), bacc.Delay(0.002, pareto=1.1)),
        "One dead": {5: bacc.Delay(never=1)},
    }.items():
        with bench.cluster(delays) as (client, _):
            scenarios[name] = bench.all_schemes(client, rounds)

    rows = [[scheme, *(records[scheme] for records in scenarios.values())] for scheme in SCHEMES]
    harness.table(flags.out, "latency", ["Scheme", *scenarios], rows)
    names = (
        "`berrut`, none slow",
        f"`berrut`, two {delay:.2f} s slow",
        "Wait for all, the same two slow",
    )
    rows = [
        [name, len(record.latencies)]
        + [
            f"{record.percentile(p):.0f} ({record.percentile(p) / coded.percentile(p):.2f}×)"
            for p in (50, 99)
        ]
        for name, record in zip(names, (normal, coded, waiting), strict=True)
    ]
    harness.table(flags.out, "two-slow", ["Run", "Jobs", "p50, ms", "p99, ms"], rows)
    draw(flags.out, scenarios)


if __name__ == "__main__":
    main()
