"""Time `bacc run` from format to format beside 0.2.0, and see if its memory grows with the input.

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
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.harness import parser, table
from benchmarks.services import free_port, release_environment, start

TEXT = "--function", "identity", "--columns", "item", "--keep", "id"
NUMBERS = "--function", "sin", "--columns", "x,y", "--scheme", "auto"
VECTORS = "--function", "identity", "--columns", "item", "--scheme", "auto"
ROWS = {"short": 10**6, "long": 10**4, "vectors": 10**4}
JOBS = [
    ("short", ".parquet", ".parquet", TEXT),
    ("short", ".parquet", ".parquet", NUMBERS),
    ("short", ".parquet", ".jsonl", TEXT),
    ("short", ".jsonl", ".parquet", TEXT),
    ("short", ".jsonl", ".csv", NUMBERS),
    ("short", ".csv", ".csv", TEXT),
    ("short", ".csv", ".npy", NUMBERS),
    ("long", ".parquet", ".parquet", TEXT),
    ("long", ".jsonl", ".jsonl", TEXT),
    ("long", ".csv", ".csv", TEXT),
    ("vectors", ".jsonl", ".npy", VECTORS),
]
_LONGER = 5  # times as many rows, for the memory


class Cost(NamedTuple):
    seconds: float
    peak: float
    """The client's peak resident memory, in MiB."""


def frames(kind: str, rows: int) -> Iterator[pd.DataFrame]:
    """Make rows of about 50 characters, of about 20,000 in random words, or of 384 numbers."""
    random, step = np.random.default_rng(0), ROWS[kind] // 10
    words = np.array([f"{number:x}" for number in random.integers(2**24, size=5000)], object)
    for first in range(0, rows, step):
        ids = np.arange(first, min(first + step, rows))
        if kind == "short":
            items = [f"Review {n} says" + " more" * (n % 13) for n in ids.tolist()]
        elif kind == "long":
            items = [" ".join(random.choice(words, random.integers(1000, 5000))) for _ in ids]
        else:
            items = [*random.normal(size=(len(ids), 384))]
        x, y = random.normal(size=(2, len(ids))).round(4)
        yield pd.DataFrame({"id": ids, "item": items, "x": x, "y": y})


def save(path: Path, kind: str, rows: int) -> None:
    with path.open("wb") as file, ExitStack() as stack:
        for number, frame in enumerate(frames(kind, rows)):
            if path.suffix == ".csv":
                frame.to_csv(file, index=False, header=not number)
            elif path.suffix == ".jsonl":
                frame.to_json(file, orient="records", lines=True)
            else:
                if not number:
                    writer = stack.enter_context(pq.ParquetWriter(file, pa.table(frame).schema))
                writer.write_table(pa.table(frame))
    os.sync()  # or a run would wait for its input to reach the disk


def cluster(stack: ExitStack, env: dict[str, str]) -> str:
    """Start a master and two workers, and return the master's address."""
    address = f"127.0.0.1:{(port := free_port())}"
    start(stack, "master", f"--port={port}", env=env)
    for _ in range(2):
        start(stack, "worker", "--master", address, env=env)
    wait = f"from benchmarks import services; services.wait_for_workers({address!r}, 2)"
    subprocess.run([sys.executable, "-c", wait], env=os.environ | env, check=True)
    return address


def measure(arguments: list[object], env: dict[str, str]) -> Cost:
    """Run one whole command."""
    command = [sys.executable, "-m", "bacc", "run", *map(str, arguments)]
    began, peak = time.monotonic(), 0.0
    with subprocess.Popen(command, env=os.environ | env, stderr=subprocess.DEVNULL) as run:
        while run.poll() is None:
            with suppress(OSError, IndexError):  # it has just ended
                status = Path(f"/proc/{run.pid}/status").read_text()
                peak = int(re.findall(r"VmHWM:\s*(\d+)", status)[0]) / 1024
            time.sleep(0.01)
    assert run.returncode == 0
    return Cost(time.monotonic() - began, peak)


def main() -> None:
    flags = parser(__doc__)
    flags.add_argument("--release", default="bf2ec8b", help="the git commit of 0.2.0")
    given, lines = flags.parse_args(), []
    with tempfile.TemporaryDirectory() as name, ExitStack() as stack:
        environments = release_environment(given.release, folder := Path(name)), {}
        sides = [(cluster(stack, env), env) for env in environments]
        for kind, read, written, how in JOBS[:: 6 if given.quick else 1]:
            rows, source = 2000 if given.quick else ROWS[kind], folder / f"in{read}"
            job = [source, "--output", folder / f"out{written}", *how, "--master"]
            save(source, kind, rows)
            rounds = [
                [measure([*job, address], env) for address, env in sides]
                for _ in range(1 if given.quick else 5)
            ]
            (before, _), (seconds, peak) = np.median(rounds, axis=0)
            save(source, kind, _LONGER * rows)
            longer = measure([*job, sides[1][0]], {})
            items = "numbers" if how is NUMBERS else kind if how is VECTORS else f"{kind} texts"
            times = f"{before:.2f}", f"{seconds:.2f}", f"{before / seconds:.1f}"
            lines.append([f"{read} to {written}", items, *times, f"{peak:.0f} → {longer.peak:.0f}"])
    header = ["Files", "Items", "0.2.0, s", "Now, s", "Ratio", "Client, MiB"]
    table(given.out, "batch-scaling", header, lines)


if __name__ == "__main__":
    main()
