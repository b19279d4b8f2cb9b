"""Check the results of 6,000 jobs from 8 clients, while workers are killed and frozen.

It exits with status 1 on any fault. The function writes every result to the same array, and at
times hangs or crashes. It also reports how long after its deadline a job returns when every worker
is frozen.

Memory that grows by a tenth is a fault too, except with --quick. Services keep freed memory, so
their size follows the busiest moment so far, and a short warm-up may not have had a busy one.
"""

import itertools
import os
import random
import signal
import sys
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import psutil

import bacc
from benchmarks import harness

CLIENTS = 8
WORKERS = 8
WAIT_FOR = 6
SCHEMES = ("berrut", "spline", "systematic", "replication", "hedged", "auto")


_OUTPUT = np.empty(2**17)


def xsinx(x: np.ndarray, folder: str) -> np.ndarray:
    """Does what the file named after its worker says, if there is one."""
    order = Path(folder, str(os.getppid()))
    if order.exists():
        trouble = order.read_text()
        order.unlink()
        threading.Event().wait() if trouble == "hang" else os.kill(os.getpid(), signal.SIGKILL)
    return np.multiply(x, np.sin(x), out=_OUTPUT[: x.size].reshape(x.shape))


def job(client: bacc.Client, number: int, folder: str) -> str:
    """Run one job, and say how it went."""
    x = np.random.default_rng(number).normal(size=(20 + number % 200, 1 + number % 50))
    if number % 25 == 0:  # large enough for shared memory
        x = np.resize(x, (80, 1000)) + number % 7
    options = {"scheme": SCHEMES[number % len(SCHEMES)], "blocks": 4}
    if options["scheme"] == "auto":
        return automatic_job(client, x, folder)
    try:
        result = client.compute(
            "f", x, params={"folder": folder}, wait_for=WAIT_FOR, deadline=20, **options
        )
    except bacc.BaccError as error:
        return f"failed: {error}"
    if result.stop_reason not in ("wait_for", "complete"):
        return f"stopped for {result.stop_reason}"
    stragglers = set(range(result.workers)) - set(result.responded)
    expected = bacc.simulate("xsinx", x, workers=result.workers, stragglers=stragglers, **options)
    same = np.allclose(result.values, expected.values, rtol=0, atol=1e-9, equal_nan=True)
    return "right" if same else "differs from simulate"


def automatic_job(client: bacc.Client, x: np.ndarray, folder: str) -> str:
    try:
        result = client.compute("f", x, params={"folder": folder}, scheme="auto")
    except bacc.BaccError as error:
        return f"failed: {error}"
    return "right" if np.array_equal(result.values, x * np.sin(x)) else "not exact"


def harm(
    cluster: bacc.LocalCluster, done: threading.Event, pause: float, folder: str
) -> Counter[str]:
    """One fault at a time. The first few workers are spared, to watch their memory."""
    choose, faults = random.Random(0), Counter[str]()
    with bacc.Client(cluster.address) as client:
        for kind in itertools.cycle(["crash", "kill", "freeze", "hang"]):
            if done.wait(pause):
                break
            number = choose.randrange(2, WORKERS)
            pid = cluster.worker_pids[number]
            faults[kind] += 1
            if kind in ("kill", "freeze"):
                os.kill(pid, signal.SIGKILL if kind == "kill" else signal.SIGSTOP)
                done.wait(pause * choose.choice([1, 1, 6]))  # at times long enough to be dropped
                cluster.restart_worker(number) if kind == "kill" else os.kill(pid, signal.SIGCONT)
                continue
            Path(folder, "draft").write_text(kind)
            Path(folder, "draft").replace(Path(folder, str(pid)))
            while not done.wait(pause) and any(w.busy for w in client.status().workers):
                pass
    return faults


def soak(
    cluster: bacc.LocalCluster, numbers: range, pause: float
) -> tuple[Counter[str], Counter[str]]:
    def client(first: int) -> list[str]:
        with bacc.Client(cluster.address) as connected:
            return [job(connected, number, folder) for number in numbers[first::CLIENTS]]

    done = threading.Event()
    with TemporaryDirectory() as folder, ThreadPoolExecutor(CLIENTS + 1) as pool:
        faults = pool.submit(harm, cluster, done, pause, folder)
        try:
            outcomes = Counter(itertools.chain.from_iterable(pool.map(client, range(CLIENTS))))
        finally:
            done.set()
    return outcomes, faults.result()


def usage(cluster: bacc.LocalCluster) -> np.ndarray:
    """The memory and open files of the master and of a spared worker, once all has settled."""
    with bacc.Client(cluster.address) as client:
        for _ in range(150):
            threading.Event().wait(0.1)
            if [worker.busy for worker in client.status().workers] == [False] * WORKERS:
                break
        client.compute("xsinx", np.arange(64.0), scheme="uncoded")  # opens a stream to each
        threading.Event().wait(0.5)
        processes = map(psutil.Process, (cluster.master_pid, cluster.worker_pids[0]))
        return np.array([(p.memory_info().rss / 2**20, p.num_fds()) for p in processes])


def overshoot(cluster: bacc.LocalCluster, jobs: int, deadline: float = 0.05) -> float:
    def frozen_job() -> None:
        try:
            client.compute("xsinx", np.arange(64.0), scheme="berrut", deadline=deadline)
        except bacc.DeadlineError:
            return
        raise AssertionError("frozen workers replied")

    for pid in cluster.worker_pids:
        os.kill(pid, signal.SIGSTOP)
    with bacc.Client(cluster.address) as client:
        return max(harness.seconds(frozen_job) for _ in range(jobs)) - deadline


def main() -> None:
    flags = harness.parser(__doc__).parse_args()
    warm_up, jobs, pause = (200, 400, 0.3) if flags.quick else (1000, 5000, 1.0)
    with bacc.LocalCluster(WORKERS, functions={"f": xsinx}) as cluster:
        outcomes, early = soak(cluster, range(warm_up), pause)
        before = usage(cluster)
        more, faults = soak(cluster, range(warm_up, warm_up + jobs), pause)
        for _ in range(10):  # idle streams and segments are closed after a few seconds
            if ((after := usage(cluster))[:, 1] <= before[:, 1]).all():
                break
        with bacc.Client(cluster.address) as client:
            serving = len(client.compute("xsinx", [1.0], scheme="berrut", deadline=5).responded)
        late = overshoot(cluster, 3 if flags.quick else 40)
    outcomes += more
    rows: list[list[object]] = [[f"Jobs: {outcome}", count] for outcome, count in outcomes.items()]
    rows += [[f"Faults: {kind}", count] for kind, count in (early + faults).items()]
    rows.append(["Workers serving at the end", serving])
    for name, old, new in zip(("Master", "Worker"), before, after, strict=True):
        for column, measure in enumerate(("memory, MiB", "open files")):
            rows.append([f"{name}'s {measure}, after the warm-up", f"{old[column]:.0f}"])
            rows.append([f"{name}'s {measure}, at the end", f"{new[column]:.0f}"])
    rows.append(["Latest return after a deadline with all workers frozen, ms", f"{1e3 * late:.0f}"])
    harness.table(flags.out, "soak", ["Measure", "Result"], rows)
    steady_memory = flags.quick or (after[:, 0] < 1.1 * before[:, 0]).all()
    steady = steady_memory and (after[:, 1] <= before[:, 1]).all()
    sys.exit(0 if steady and serving == WORKERS and set(outcomes) == {"right"} else 1)


if __name__ == "__main__":
    main()
