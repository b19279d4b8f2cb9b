"""Run a cell on real processes that each emulate a machine: bacc's workers, or Ray actors."""

import math
import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

import bacc
from bacc_common.batch.arrays import Array
from benchmarks import harness
from benchmarks.services import running_ray
from benchmarks.tails.cells import GIVE_UP, WARM_UP, Settings
from benchmarks.tails.machine import Machine
from benchmarks.tails.simulated import new_queue

Compute = Callable[[Array, Settings], Array]


class Run(NamedTuple):
    """Some jobs of one contender, one after another."""

    name: str
    settings: Settings
    jobs: int


class Jobs(NamedTuple):
    """For each job of a run, its latency in seconds and the part of its answers that changed."""

    latencies: Array
    changed: Array


Measured = dict[tuple[str, float | None], Jobs]
"""Runs by their contender and deadline."""


def measure(run: Run, compute: Compute, machine: Machine, images: Array) -> Jobs:
    cell, latencies, changed = machine.cell, [], []
    batches = images[: len(images) // cell.items * cell.items].reshape(-1, cell.items, 1, 28, 28)
    truths = [machine.scores(batch).argmax(axis=1) for batch in batches]
    # Only auto learns, but the others too must first find their slow workers and open streams.
    warm_up = min(WARM_UP if run.name == "auto" else 3, run.jobs)
    for number in range(warm_up + run.jobs):
        began = time.monotonic()
        try:
            scores = compute(batches[number % len(batches)], run.settings)
        except bacc.DeadlineError:
            scores = np.full((cell.items, 10), math.nan)
        latencies.append(time.monotonic() - began)
        wrong = np.isnan(scores[:, 0]) | (scores.argmax(axis=1) != truths[number % len(batches)])
        changed.append(float(wrong.mean()))
    return Jobs(np.array(latencies[warm_up:]), np.array(changed[warm_up:]))


@contextmanager
def our_cluster(machine: Machine) -> Iterator[Compute]:
    cell = machine.cell

    def compute(batch: Array, settings: Settings) -> Array:
        options: Any = (
            settings if settings["scheme"] == "auto" else {"deadline": GIVE_UP, **settings}
        )
        return np.asarray(client.compute("f", batch, **options).values)

    with (
        bacc.LocalCluster(
            cell.workers, functions={"f": bacc.function(machine, split=True)}
        ) as cluster,
        bacc.Client(cluster.address) as client,
    ):
        yield compute


class _Actor:
    def __init__(self, machine: Machine) -> None:
        self.machine = machine

    def apply(self, images: Array) -> Array:
        return self.machine(images)


@contextmanager
def ray_actors(machine: Machine) -> Iterator[Compute]:
    cell, queues, running = machine.cell, [], {}

    def compute(batch: Array, settings: Settings) -> Array:
        queue, backup_after = new_queue(cell, settings)
        queues[:] = queues or [queue]
        [queue], scores = queues, np.empty((len(batch), 10), np.float32)
        for reference in (
            ray.wait([*running], num_returns=len(running), timeout=0)[0] if running else ()
        ):
            queue.finish(*running.pop(reference))
        queue.submit(job := len(queue.left), len(batch), settings["tasks"], backup_after)
        while queue.left[job]:
            for worker, piece in queue.assign(time.monotonic()):
                running[actors[worker].apply.remote(batch[piece.start : piece.stop])] = (
                    worker,
                    piece,
                )
            timeout = min(max(queue.due() - time.monotonic(), 0), 60)
            for reference in ray.wait([*running], timeout=timeout)[0]:
                worker, piece = running.pop(reference)
                if not piece.done:
                    scores[piece.start : piece.stop] = ray.get(reference)
                queue.finish(worker, piece)
        return scores

    # Ray lowers its workers' priority, which would put them behind the clusters that run beside it.
    os.environ.update(RAY_worker_niceness="0")
    with running_ray(1) as ray:
        shared = ray.put(machine)
        actors = [ray.remote(num_cpus=0)(_Actor).remote(shared) for _ in range(cell.workers)]
        ray.get([actor.__ray_ready__.remote() for actor in actors])
        yield compute


def run_on_one_cluster(machine: Machine, images: Array, ready: Any, runs: list[Run]) -> Measured:
    """Start a cluster, wait at the barrier `ready` for those beside it, and measure the runs."""
    start, measured = ray_actors if runs[0].name == "queue" else our_cluster, Measured()
    with start(machine) as compute:
        ready.wait(900)
        for run in runs:
            jobs = measure(run, compute, machine, images)
            measured[run.name, run.settings.get("deadline")] = jobs
            print(run, harness.percentile(jobs.latencies, 99), jobs.changed.mean(), flush=True)
    return measured
