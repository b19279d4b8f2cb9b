"""Measure the time and memory of `bacc run` for a million rows and for ten million.

The functions do next to nothing, so that all of the cost is ours. It takes about ten minutes.
"""

import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from benchmarks.harness import parser, table
from benchmarks.services import free_port, start, wait_for_workers

FUNCTIONS = """
import numpy as np

def measure(texts):
    return np.array([(len(text), text.count(" ")) for text in texts], np.float32)
"""
TEXT = "--function", "measure", "--columns", "text", "--keep", "id"
JOBS = {
    (".jsonl", ".parquet"): TEXT,
    (".parquet", ".jsonl"): TEXT,
    (".csv", ".npy"): ("--function", "sin", "--columns", "x,y"),
}
_WRITTEN = 100_000  # rows at a time


class Cost(NamedTuple):
    """Seconds, and peak memory in MiB. A worker's includes the process of its function."""

    seconds: float
    client: float
    master: float
    worker: float


def frames(rows: int) -> Iterator[pd.DataFrame]:
    random = np.random.default_rng(0)
    for first in range(0, rows, _WRITTEN):
        ids = np.arange(first, min(first + _WRITTEN, rows))
        texts = [f"Review {n} says" + " more" * (n % 13) for n in ids.tolist()]
        x, y = random.normal(size=(2, len(ids))).round(4)
        yield pd.DataFrame({"id": ids, "text": texts, "x": x, "y": y})


def save(path: Path, rows: int) -> None:
    if path.suffix == ".parquet":
        pd.concat(frames(rows), ignore_index=True).to_parquet(path, row_group_size=_WRITTEN)
        return
    with path.open("w") as file:
        for number, frame in enumerate(frames(rows)):
            if path.suffix == ".csv":
                frame.to_csv(file, index=False, header=not number)
            else:
                frame.to_json(file, orient="records", lines=True)


def peak(pid: int) -> float:
    """The most resident memory that a process and its children have each had, in MiB."""
    [kibibytes] = re.findall(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())
    lists = Path(f"/proc/{pid}/task").glob("*/children")
    children = [int(child) for own in lists for child in own.read_text().split()]
    return int(kibibytes) / 1024 + sum(map(peak, children))


def measure(source: Path, output: Path, flags: tuple[str, ...]) -> Cost:
    """One whole command, on a new cluster of two workers."""
    (code := source.with_name("functions.py")).write_text(FUNCTIONS)
    with ExitStack() as stack:
        address = f"127.0.0.1:{(port := free_port())}"
        master = start(stack, "master", f"--port={port}")
        workers = [start(stack, "worker", "--master", address, "--function", code) for _ in "ab"]
        wait_for_workers(address, len(workers))
        command = sys.executable, "-m", "bacc", "run", source, "--output", output, *flags
        began, client = time.monotonic(), 0.0
        with subprocess.Popen([*command, "--master", address]) as run:
            while run.poll() is None:
                with suppress(OSError, ValueError):  # it has just ended
                    client = peak(run.pid)
                time.sleep(0.02)
        assert run.returncode == 0
        seconds = time.monotonic() - began
        return Cost(seconds, client, peak(master.pid), max(peak(own.pid) for own in workers))


def main() -> None:
    given, rows = parser(__doc__).parse_args(), []
    # A machine's speed drifts, so the short runs around the long one take as long as it does.
    count, around = (2000, 1) if given.quick else (10**6, 5)
    for (read, written), flags in JOBS.items():
        with tempfile.TemporaryDirectory() as name:
            save(short := Path(name, f"short{read}"), count)
            save(long := Path(name, f"long{read}"), 10 * count)
            os.sync()  # or a run would wait for its input to reach the disk
            sources = [short] * around + [long] + [short] * around
            costs = [measure(source, Path(name, f"out{written}"), flags) for source in sources]
        of_long = costs.pop(around)
        pairs = zip(np.mean(costs, axis=0), of_long, strict=True)
        cells = [f"{small:.1f} → {large:.1f}" for small, large in pairs]
        rows.append([f"{read} to {written}", *cells])
    header = ["Files", "Seconds", "Client, MiB", "Master, MiB", "Worker, MiB"]
    table(given.out, "batch-scaling", header, rows)


if __name__ == "__main__":
    main()
