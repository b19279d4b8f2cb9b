"""Measure a LeNet's latency and accuracy under each scheme, on 12 workers that share cores."""

import random
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

import bacc
from bacc._files.labelled_images import LabelledData
from benchmarks import harness, services
from benchmarks.classifiers import classifier

BATCH = 256
DEADLINE = 1.0
HICCUP = 0.3
CODED = {"blocks": 8, "wait_for": 10}
SCHEMES: dict[str, dict[str, Any]] = {
    "`auto`": {"scheme": "auto"},
    "`berrut`": {"scheme": "berrut", **CODED},
    "`systematic`": {"scheme": "systematic", **CODED},
    "`replication`": {"scheme": "replication"},
    "`hedged`": {"scheme": "hedged"},
    "Plain split": {"scheme": "uncoded"},
}


@dataclass
class Record:
    latencies: list[float] = field(default_factory=list)
    points_lost: list[float] = field(default_factory=list)

    def percentile(self, percent: float) -> float:
        return 1e3 * harness.percentile(self.latencies, percent)


class Bench:
    def __init__(self, model: torch.nn.Module, data: LabelledData) -> None:
        self.model, self.x, self.y = model.requires_grad_(False), data.test_x, data.test_y
        self.right = model(torch.from_numpy(self.x)).argmax(dim=1).numpy() == self.y

    @contextmanager
    def cluster(self, delays: dict[int, Any]) -> Iterator[tuple[bacc.Client, tuple[int, ...]]]:
        with (
            bacc.LocalCluster(12, functions={"lenet": self.model}, delays=delays) as cluster,
            bacc.Client(cluster.address) as client,
        ):
            for _ in range(6):  # with no deadline, because PyTorch's first calls can take seconds
                client.compute("lenet", self.x[:BATCH], **CODED)
            yield client, cluster.worker_pids

    def burst(self, client: bacc.Client, scheme: str, record: Record) -> None:
        """Up to 25 jobs, or a second and a half of them."""
        began = time.monotonic()
        for _ in range(25):
            start = len(record.latencies) % (len(self.x) // BATCH) * BATCH
            batch = slice(start, start + BATCH)
            result = client.compute("lenet", self.x[batch], deadline=DEADLINE, **SCHEMES[scheme])
            right = np.where(result.missing, 0.1, result.values.argmax(axis=1) == self.y[batch])
            record.latencies.append(result.latency)
            record.points_lost.append(100 * (self.right[batch] - right).mean())
            if time.monotonic() - began > 1.5:
                break

    def all_schemes(self, client: bacc.Client, rounds: int) -> dict[str, Record]:
        records = {scheme: Record() for scheme in SCHEMES}
        harness.in_turns(SCHEMES, rounds, lambda name: self.burst(client, name, records[name]))
        return records


@contextmanager
def freezing(pids: tuple[int, ...]) -> Iterator[None]:
    """Keep stopping a random worker for a moment, as a long garbage collection would."""
    done, choose = threading.Event(), random.Random(0).choice

    def freeze() -> None:
        while not done.wait(HICCUP):
            with services.frozen(choose(pids)):
                done.wait(HICCUP)

    thread = threading.Thread(target=freeze)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def main() -> None:
    flags = harness.parser(__doc__, "the folder fashion-mnist", required=True).parse_args()
    rounds = 1 if flags.quick else 8
    torch.set_num_threads(1)
    bench = Bench(*classifier("fashion-mnist", flags.data_dir, flags.out))
    scenarios = {}
    with bench.cluster({}) as (healthy, pids):
        scenarios["Healthy"] = bench.all_schemes(healthy, rounds)
        delay = 20 * scenarios["Healthy"]["`berrut`"].percentile(50) / 1e3
        with bench.cluster({3: delay, 7: delay}) as (slowed, _):
            scenarios["Two slow"] = bench.all_schemes(slowed, rounds)
        with freezing(pids):
            scenarios["Freezes"] = bench.all_schemes(healthy, rounds)

    rows = []
    for scheme in SCHEMES:
        records = [by_scheme[scheme] for by_scheme in scenarios.values()]
        times = (f"{own.percentile(50):.0f} / {own.percentile(99):.0f}" for own in records)
        lost = max(np.mean(own.points_lost) for own in records)
        rows.append([scheme, *times, f"{lost:z.1f}"])
    harness.table(flags.out, "latency", ["Scheme", *scenarios, "Most accuracy lost, points"], rows)


if __name__ == "__main__":
    main()
