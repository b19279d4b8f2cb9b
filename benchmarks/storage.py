"""Time writes, searches and a cold start on each database, and on an earlier release beside them.

Each contender is a cluster of its own, and is driven by this file in a process of its own version.
They take turns, so that a noisy moment hits them all.
"""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import psutil

import bacc
from benchmarks import harness, services

WORKERS, BLOCKS, WIDTH = 6, 4, 384


class Cluster:
    """Workers of 0.2.0 keep datasets in their folders. Later, the master's `store` does."""

    def __init__(self, stack: ExitStack, store: str) -> None:
        self._stack, self._store, self._port = stack, store, services.free_port()
        self.address = f"127.0.0.1:{self._port}"
        self.processes: list[subprocess.Popen[bytes]] = []

    def start(self) -> None:
        is_old = bacc.__version__ == "0.2.0"
        own = [] if is_old else [f"--store={self._store}"]
        self.processes = [services.start(self._stack, "master", f"--port={self._port}", *own)]
        for number in range(WORKERS):
            own = [f"--store={self._store}/{number}"] if is_old else []
            flags = f"--master={self.address}", f"--name=w{number}", *own
            self.processes.append(services.start(self._stack, "worker", *flags))
        services.wait_for_workers(self.address, WORKERS)

    def kill(self) -> None:
        for process in self.processes:
            process.kill()
            process.wait()


def peak_memory(process: psutil.Process, work: Callable[[], object]) -> tuple[float, float]:
    """Return the seconds that `work` takes, and a process's most memory meanwhile, in MiB."""
    done, sizes = threading.Event(), []

    def watch() -> None:
        while not done.wait(0.05):
            sizes.append(process.memory_info().rss / 2**20)

    threading.Thread(target=watch).start()
    try:
        return harness.seconds(work), max(sizes, default=0)
    finally:
        done.set()


def wait_for_turn() -> None:
    print(flush=True)
    input()


def in_turns(commands: list[tuple[list[object], dict[str, str]]]) -> list[dict[str, float]]:
    """Let each command run to its next `wait_for_turn` in turn, and return their last lines."""
    with ExitStack() as stack:
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 0}
        started = [subprocess.Popen(own, env=os.environ | env, **pipes) for own, env in commands]
        lines = [stack.enter_context(process).stdout.readline() for process in started]
        while lines[0] == b"\n":
            lines = [own.stdin.write(b"\n") and own.stdout.readline() for own in started]
    return [json.loads(line) for line in lines]


def measure(store: str, file: str, quick: bool) -> dict[str, float]:
    x, random, figures = np.load(file, mmap_mode="r"), np.random.default_rng(1), {}
    edits, others, rounds = (40, 4, 1) if quick else (10_000, 200, 30)
    with ExitStack() as stack:
        wait_for_turn()
        cluster = Cluster(stack, store)
        cluster.start()
        client = stack.enter_context(bacc.Client(cluster.address))
        small = client.put("small", x[:20_000], blocks=BLOCKS)

        def note(when: str) -> None:
            def append() -> None:
                small.append(x[random.integers(len(x))][None])

            def search() -> None:
                assert small.search(random.normal(size=WIDTH)).exact

            for what, work in ("Append one row", append), ("Search 20,000 rows", search):
                times = []
                for _ in range(rounds):
                    wait_for_turn()
                    times += [harness.seconds(work) for _ in range(20)]
                figures[f"{what}{when}, ms"] = 1e3 * statistics.median(times)

        note("")
        removals = []
        wait_for_turn()
        for number in range(edits // 2):
            small.append(x[number : number + 1])
            removals.append(harness.seconds(lambda n=number: small.remove(3 * n)))
        figures["Remove one row, ms"] = 1e3 * statistics.median(removals)
        note(f", after {edits:,} edits")
        wait_for_turn()
        for number in range(others):
            client.put(f"other-{number}", x[:20], blocks=BLOCKS)
        note(f", also beside {others} other datasets")
        wait_for_turn()
        for name in "small", *(f"other-{number}" for number in range(others)):
            client.dataset(name).delete()

        def restart() -> None:
            cluster.start()
            with bacc.Client(cluster.address) as later:
                assert later.dataset("large").search(x[7], 1).rows.tolist() == [7]

        wait_for_turn()
        os.sync()
        master = psutil.Process(cluster.processes[0].pid)
        took, peak = peak_memory(master, lambda: client.put("large", x, blocks=BLOCKS))
        size = f"{x.nbytes / 2**30:.2g} GiB"
        figures |= {f"Put {size}, s": took, "The master's memory meanwhile, MiB": peak}
        cluster.kill()
        os.sync()
        figures[f"Cold start of {size}, s"] = harness.seconds(restart)
    return figures


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--release", help="the git commit of 0.2.0, to compare with")
    parser.add_argument("--postgres", help="the URL of an empty PostgreSQL database")
    parser.add_argument("--measure", nargs=2, help="used by the benchmark itself")
    flags = parser.parse_args()
    if flags.measure:
        return print(json.dumps(measure(*flags.measure, flags.quick)))
    with tempfile.TemporaryDirectory() as name:
        folder, rows = Path(name), 20_000 if flags.quick else 2**30 // (4 * WIDTH) + 1
        np.save(folder / "x.npy", np.random.default_rng(0).standard_normal((rows, WIDTH), "f4"))
        os.sync()
        contenders = {"SQLite": (folder / "sqlite", {})}
        if flags.release:
            env = services.release_environment(flags.release, folder)
            contenders = {"0.2.0": (folder / "old", env), **contenders}
        if flags.postgres:
            contenders["PostgreSQL"] = flags.postgres, {}
        command = [sys.executable, "-m", "benchmarks.storage", *["--quick"] * flags.quick]
        columns = in_turns(
            [
                ([*command, "--measure", own, folder / "x.npy"], env)
                for own, env in contenders.values()
            ]
        )
    lines = [[what, *(f"{own[what]:.3g}" for own in columns)] for what in columns[0]]
    return harness.table(flags.out, "storage", ["", *contenders], lines)


if __name__ == "__main__":
    main()
