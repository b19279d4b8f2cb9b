"""Today's code beside the latest release: the same jobs on two clusters of 12 workers, in turn."""

import os
import subprocess
import sys
import tempfile
import zipfile
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

from benchmarks import harness

RELEASE = "2842625"
"""The latest released commit."""
SIZES = {"512 B": ("8,16", 20, 60), "3.2 MB": ("1024,784", 4, 25), "64 MiB": ("1024,16384", 1, 10)}
"""The shape, the jobs in a turn, and the turns."""

# For each line that it reads, it runs that many jobs of that shape and prints their times.
PROGRAM = """
import functools, sys, time, numpy, bacc
data = functools.cache(lambda shape: numpy.random.default_rng(0).random(shape, "f4"))
with bacc.LocalCluster(12, functions={"echo": lambda x: x}) as cluster:
    client = bacc.Client(cluster.address)
    for line in sys.stdin:
        shape, jobs = line.split()
        x = data(tuple(map(int, shape.split(","))))
        options = {"blocks": 8, "wait_for": 12, "arrange": "none"}
        print(*(client.compute("echo", x, **options).latency for _ in range(int(jobs))), flush=True)
"""


def start(stack: ExitStack, environment: dict[str, str]) -> Callable[[str, int], list[float]]:
    process = stack.enter_context(
        subprocess.Popen(
            [sys.executable, "-P", "-c", PROGRAM],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            env=os.environ | environment,
        )
    )

    def turn(shape: str, jobs: int) -> list[float]:
        assert process.stdin
        assert process.stdout
        print(shape, jobs, file=process.stdin, flush=True)
        return [float(seconds) for seconds in process.stdout.readline().split()]

    return turn


def main() -> None:
    flags = harness.parser(__doc__).parse_args()
    rows = []
    with ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory())
        [wheel] = Path("tests/release", RELEASE).glob("*.whl")
        zipfile.ZipFile(wheel).extractall(folder)
        clusters = start(stack, {"PYTHONPATH": folder}), start(stack, {})
        for size, (shape, jobs, turns) in [*SIZES.items()][: 1 if flags.quick else None]:
            for turn in clusters:
                turn(shape, jobs)
            times: tuple[list[float], ...] = [], []
            for _ in range(turns):
                for own, turn in zip(times, clusters, strict=True):
                    own += turn(shape, jobs)
            rows.append([size, *map(harness.milliseconds, times), harness.ratio(*times[::-1])])
    columns = ["Input", f"Release {RELEASE}, ms", "This code, ms", "Ratio"]
    harness.table(flags.out, "release", columns, rows)


if __name__ == "__main__":
    main()
