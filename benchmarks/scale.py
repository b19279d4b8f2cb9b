"""More workers and more data: on real processes, and by simulation up to 1,000 workers."""

import re
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import torch

import bacc
from bacc_common.data.arrays import relative_error
from bacc_common.functions import Function
from bacc_common.job.inputs import Inputs
from bacc_common.job.options import Options
from bacc_common.service.resources import limit_threads
from bacc_worker.lenet import lenet
from benchmarks import harness

MIB = 2**20
LINK = 10e9 / 8  # bytes a second, each way
RANDOM = np.random.default_rng(0)


def worker_rows(counts: list[int], rounds: int) -> Iterator[list[object]]:
    inputs = RANDOM.random((64, 2), np.float32), RANDOM.random((1024, 784), np.float32)
    for workers in counts:
        with bacc.LocalCluster(workers) as cluster, bacc.Client(cluster.address) as client:
            job = partial(client.compute, "identity", wait_for=workers, arrange="none")
            times = harness.race({str(x.shape): partial(job, x) for x in inputs}, rounds)
            yield [workers, *map(harness.milliseconds, times.values())]


def data_rows(columns: int, rounds: int) -> Iterator[list[object]]:
    large = RANDOM.random((10_240, columns), np.float32)
    for arrange in "none", "similar":
        with bacc.LocalCluster(12) as cluster, bacc.Client(cluster.address) as client:
            job = partial(client.compute, "identity", blocks=8, wait_for=12, arrange=arrange)
            jobs = {"small": partial(job, large[:1024]), "large": partial(job, large)}
            small, big = harness.race(dict(jobs), rounds).values()
            status = Path(f"/proc/{cluster.master_pid}/status").read_text()
        peak, data = (
            1024 * int(re.findall(r"VmHWM:\s+(\d+)", status)[0]),
            large.nbytes * (2 + 12 / 8),
        )
        times = *map(harness.milliseconds, (small, big)), harness.ratio(big, small)
        yield [f"`{arrange}`", *times, f"{peak / MIB:.0f}", f"{peak / data:.2f}×"]


def simulated_rows(counts: list[int], images: int) -> Iterator[list[object]]:
    """One LeNet batch: the master's arithmetic is timed, and its link is modelled."""
    x, model = RANDOM.random((images, 1, 28, 28), np.float32), Function(lenet())
    per_image = np.median([harness.seconds(partial(model, x[:256], {})) for _ in range(7)]) / 256
    for workers in counts:
        lost, blocks = workers // 6, 2 * workers // 3
        began = time.perf_counter()
        inputs = Inputs(x, workers, Options(blocks=blocks))
        stragglers = harness.draw_stragglers(RANDOM, workers, lost)
        replies = dict(enumerate(inputs.shares[""][:, :, 0, 0, :10]))  # of LeNet's size, at no cost
        harness.run_at_once(inputs, (replies | dict.fromkeys(stragglers)).get)
        master = time.perf_counter() - began

        scalars = RANDOM.uniform(-1, 1, images)
        result = bacc.simulate(
            "xsinx", scalars, workers=workers, blocks=blocks, stragglers=stragglers
        )
        times = (
            per_image * inputs.grouping.groups,
            x.nbytes * (1 + workers / blocks) / LINK,
            master,
        )
        error = relative_error(result.values, scalars * np.sin(scalars))
        yield [f"{workers:,}", *(f"{1e3 * seconds:.0f}" for seconds in times), f"{error:.1e}"]


def main() -> None:
    flags = harness.parser(__doc__).parse_args()
    limit_threads(1)
    torch.set_num_threads(1)
    counts, rounds = ([4], 1) if flags.quick else ([4, 8, 16, 32, 64], 40)
    header = ["Workers", "512 B, ms", "3.2 MB, ms"]
    harness.table(flags.out, "scale-workers", header, worker_rows(counts, rounds))
    header = ["Arrange", "51 MiB, ms", "512 MiB, ms", "Ratio", "Master's peak, MiB", "Peak / data"]
    harness.table(
        flags.out, "scale-data", header, data_rows(*((16, 1) if flags.quick else (13_107, 5)))
    )
    header = ["Workers", "A worker computes, ms", "The link carries, ms", "The master computes, ms"]
    rows = simulated_rows(*(([12], 256) if flags.quick else ([4, 12, 30, 100, 300, 1000], 20_000)))
    harness.table(flags.out, "scale-simulated", [*header, "Error on x·sin x"], rows)


if __name__ == "__main__":
    main()
