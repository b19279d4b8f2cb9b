"""Measure job latency when workers straggle, on a virtual clock or on emulated workers.

    python -m benchmarks.tails simulate
    unshare -rn sh -c 'ip link set lo up && python -m benchmarks.tails emulate --data-dir DIR'

Both keep their measurements in the output folder, and go on from there if they are run again.
"""

import json
import multiprocessing
import zlib
from collections.abc import Iterable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import harness
from benchmarks.tails import emulated, report, simulated
from benchmarks.tails.cells import DEADLINE, LAMBDA, SIMULATED, Cell, percentiles
from benchmarks.tails.emulated import Run
from benchmarks.tails.machine import Machine, lenet

_SWEEP = 1.1, 1.2, 1.3, 1.45, 1.7


def simulate_cell(cell: Cell, names: Iterable[str], folder: Path, jobs: int) -> None:
    """Each contender counts with the settings that give it the lowest p99 in this very run."""
    for name in names:
        if not (file := report.file_of(folder, "simulated", cell, name)).exists():
            grid = cell.contenders()[name]
            tried = [(simulated.latencies(cell, settings, jobs), settings) for settings in grid]
            times, settings = min(tried, key=lambda entry: percentiles(entry[0])[::-1])
            file.write_text(json.dumps({"settings": settings, "latencies": times.tolist()}))
            print(cell, name, settings, percentiles(times), flush=True)


def emulated_groups(folder: Path, jobs: int) -> list[list[list[Run]]]:
    """Phases of clusters that run side by side, each with its runs. More would fill two cores."""

    def tuned(cell: Cell, *names: str) -> list[Run]:
        found = (report.load(folder, "simulated", cell, name)["settings"] for name in names)
        return [Run(cell, *entry, jobs) for entry in zip(names, found, strict=True)]

    def sweep(name: str, **settings: Any) -> list[Run]:
        return [
            Run(LAMBDA, name, {**settings, "deadline": deadline}, -(-jobs // 8))
            for deadline in _SWEEP
            if deadline > 1.1 or "blocks" not in settings
        ]

    exact = [
        [*tuned(LAMBDA, "auto"), *sweep("filled", scheme="uncoded", fill="kriging")],
        tuned(LAMBDA, "hedged"),
        tuned(LAMBDA, "plain"),
    ]
    with_ray = [tuned(LAMBDA, "queue"), tuned(LAMBDA, "replication")]
    auto = [run for run in sweep("auto", scheme="auto") if run.settings["deadline"] != DEADLINE]
    coded = [
        run for name in ("systematic", "berrut") for run in sweep(name, scheme=name, blocks=44)
    ]
    approximate = [[*auto, *tuned(LAMBDA, "coded")], coded]
    # Alone, because a neighbour that decodes takes the cores for longer than the margin.
    in_time = [[Run(LAMBDA, "auto", {"scheme": "auto", "deadline": DEADLINE}, jobs)]]
    return [in_time, exact, with_ray, approximate]


def emulate(flags: Any, folder: Path, jobs: int) -> None:
    from bacc_worker.functions import Function
    from benchmarks.classifiers import classifier

    model, data = classifier("fashion-mnist", flags.data_dir, flags.out)
    images = np.ascontiguousarray(data.test_x[: 4 * LAMBDA.items], np.float32)
    weights = {name: tensor.numpy() for name, tensor in model.state_dict().items()}
    scores = np.asarray(Function(model)(images, {}))
    np.testing.assert_allclose(lenet(images[:32], weights), scores[:32], atol=1e-3)
    known = {zlib.crc32(image.data): score for image, score in zip(images, scores, strict=True)}
    assert len(known) == len(images)

    def is_open(run: Run) -> bool:
        deadline = run.settings.get("deadline")
        return not report.file_of(folder, "emulated", run.cell, run.name, deadline).exists()

    context = multiprocessing.get_context("spawn")
    for phase in emulated_groups(folder, jobs):
        groups = [runs for runs in phase if any(map(is_open, runs))]
        with (
            context.Manager() as manager,
            ProcessPoolExecutor(len(phase), context) as pool,
        ):
            ready = manager.Barrier(len(groups) or 1)
            started = [
                pool.submit(
                    emulated.run_on_one_cluster,
                    runs,
                    Machine(runs[0].cell, weights, known),
                    images,
                    folder,
                    ready,
                )
                for runs in groups
            ]
            for group in started:
                group.result()


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("part", choices=["simulate", "emulate"])
    parser.add_argument("--data-dir", type=Path, help="holds the folder fashion-mnist, for emulate")
    flags = parser.parse_args()
    (folder := flags.out / "tails").mkdir(parents=True, exist_ok=True)
    if flags.part == "emulate":
        if flags.data_dir is None:
            parser.error("emulate needs --data-dir")
        jobs = 2 if flags.quick else 300
        simulate_cell(LAMBDA, report.TITLES, folder, jobs)
        emulate(flags, folder, jobs)
        report.emulated(folder, flags.out)
        return
    cells = SIMULATED[1:2] if flags.quick else SIMULATED
    for cell in cells:
        simulate_cell(cell, report.EXACT, folder, 20 if flags.quick else 1000)
    report.simulated(folder, flags.out, cells)


if __name__ == "__main__":
    main()
