"""Latency and accuracy of LeNet inference, for every scheme on the same 12 real workers."""

import itertools
import os
import random
import signal
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

import bacc
from bacc._files.labelled_images import LabelledData
from benchmarks import harness
from benchmarks.classifiers import classifier

BATCH = 256
DEADLINE = 1.0
HICCUP = 0.3
CODED = {"blocks": 8, "wait_for": 10}
SCHEMES: dict[str, dict[str, Any]] = {
    "auto": {"scheme": "auto"},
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

    @property
    def loss(self) -> str:
        return f"{np.mean(self.points_lost):.1f}".replace("-0.0", "0.0")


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
            for _ in range(6):  # with no deadline, because PyTorch's first calls can take seconds
                client.compute("lenet", self.x[:BATCH], **CODED)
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
        with freezing(pids):
            scenarios["Frozen"] = bench.all_schemes(healthy, rounds)
        scenarios["Busy"] = bench.all_schemes(healthy, rounds, "busy")
    for name, delays in {
        "Heavy tails": dict.fromkeys(range(12), bacc.Delay(0.002, pareto=1.1)),
        "One dead": {5: bacc.Delay(never=1)},
    }.items():
        with bench.cluster(delays) as (client, _):
            scenarios[name] = bench.all_schemes(client, rounds)

    measures: dict[str, Callable[[Record], str]] = {
        "latency-p50": lambda record: f"{record.percentile(50):.0f}",
        "latency-p99": lambda record: f"{record.percentile(99):.0f}",
        "latency-loss": lambda record: record.loss,
    }
    for name, measure in measures.items():
        rows = [[s, *(measure(records[s]) for records in scenarios.values())] for s in SCHEMES]
        harness.table(flags.out, name, ["Scheme", *scenarios], rows)


if __name__ == "__main__":
    main()
