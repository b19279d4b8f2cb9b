"""Measure how fast `Client.map`, a process pool and Ray Data embed sentences, also under faults.

The sentences are the usage examples of WordNet 3.0 (Princeton University), from Debian's package
wordnet-base. It runs in a network namespace of its own, for about 35 minutes on two cores.
"""

import multiprocessing
import tempfile
import threading
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks import harness, services
from benchmarks.batch.embedder import download, first_call, holders
from benchmarks.batch.systems import with_bacc, with_pool, with_ray
from benchmarks.sentences import WORDNET, wordnet_sentences

OURS, BARE = "`client.map`", "`multiprocessing.Pool`"
SYSTEMS: dict[str, Callable[..., Any]] = {OURS: with_bacc, BARE: with_pool, "Ray Data": with_ray}
TROUBLES = {
    "One killed": {"kill": 1 / 3},
    "One frozen": {"freeze": 1 / 3},
}
"""Each fault, with the part of the results after which it strikes."""
PATIENCE = 45.0
"""Seconds without a result after which a job is given up."""


class Run(NamedTuple):
    rate: float
    """Sentences a second, or zero if the job hung."""
    done: float
    vectors: Any

    def __str__(self) -> str:
        return f"{self.rate:.0f}" if self.rate else f"hangs at {int(100 * self.done)}%"


def measure(system: str, sentences: list[str], batch: int, **trouble: float) -> Run:
    """One run in a new process, as Ray cannot start again in one whose job was given up."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        run = process.submit(_measure, system, sentences, batch, trouble).result()
    print(f"{system}, batches of {batch or 'its own'}: {run}", flush=True)
    return run


def _measure(system: str, sentences: list[str], batch: int, trouble: dict[str, float]) -> Run:
    """From the first call of the model to the last result at the caller."""
    vectors, times = np.full((len(sentences), 384), np.nan, np.float32), list[float]()
    with tempfile.TemporaryDirectory() as name, SYSTEMS[system](sentences, name, batch) as running:

        def collect() -> None:
            for numbers, rows in running.results:
                vectors[numbers] = rows
                times.extend([time.time()] * len(numbers))

        collector, folder = threading.Thread(target=collect, daemon=True), Path(name)
        collector.start()
        with ExitStack() as freezes:
            while collector.is_alive() and not (times and time.time() > times[-1] + PATIENCE):
                collector.join(0.1)
                done = len(times) / len(sentences)
                if done >= trouble.get("freeze", 2):
                    del trouble["freeze"]
                    freezes.enter_context(services.frozen(*running.processes(holders(folder)[0])))
                if done >= trouble.get("kill", 2):
                    del trouble["kill"]
                    running.kill(holders(folder)[1])
            done = len(times) / len(sentences)
            began = first_call(folder)
            seconds = times[-1] - began if done == 1 else np.inf
        collector.join(PATIENCE / 3)
    return Run(len(sentences) / seconds, done, vectors)


def main() -> None:
    flags = harness.parser(__doc__, "WordNet's data files", default=WORDNET).parse_args()
    if not services.is_isolated():
        download()
        services.isolate()
    sentences = wordnet_sentences(flags.data_dir, 500 if flags.quick else 20_000)
    sizes, rounds = ((125,), 1) if flags.quick else ((250, 1000, 2500, 5000), 7)
    batches = {OURS: 0}
    for system in SYSTEMS.keys() - {OURS}:
        batches[system] = max(
            sizes, key=lambda n: flags.quick or measure(system, sentences, n).rate
        )
    healthy = harness.in_turns(SYSTEMS, rounds, lambda own: measure(own, sentences, batches[own]))
    rows = []
    for system, runs in healthy.items():
        troubled = [
            measure(system, sentences, batches[system], **trouble)
            for trouble in ([] if flags.quick else TROUBLES.values())
        ]
        for run in (run for run in runs + troubled if run.rate):
            np.testing.assert_allclose(run.vectors, healthy[BARE][0].vectors, atol=1e-5)
        rates = sorted(run.rate for run in runs)
        rate = f"{np.median(rates):.0f} ({rates[0]:.0f} to {rates[-1]:.0f})"
        rows.append([system, rate, *troubled])
    harness.table(flags.out, "batch-rate", ["System", "Healthy", *TROUBLES][: len(rows[0])], rows)


if __name__ == "__main__":
    main()
