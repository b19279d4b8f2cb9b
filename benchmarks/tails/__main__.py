"""Measure job latency when workers straggle, on a virtual clock or on emulated workers."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

from bacc_common.batch.arrays import Array
from benchmarks import harness, services
from benchmarks.tails import emulated, report, simulated
from benchmarks.tails.cells import DEADLINE, LAMBDA, SIMULATED, Cell, Settings
from benchmarks.tails.emulated import Run
from benchmarks.tails.machine import trained_machine

_SWEEP = 1.1, 1.2, 1.3, 1.45, 1.7


def tune(cell: Cell, name: str, jobs: int) -> tuple[float, Settings]:
    """Simulate a contender with each of its settings, and return its lowest p99 and those."""

    def tail_and_median(latencies: Array) -> tuple[float, float]:
        return harness.percentile(latencies, 99), harness.percentile(latencies, 50)

    grid = cell.contenders()[name]
    tried = [(tail_and_median(simulated.latencies(cell, own, jobs)), own) for own in grid]
    (p99, p50), settings = min(tried, key=lambda entry: entry[0])
    print(cell, name, settings, (p50, p99), flush=True)
    return p99, settings


def phases(settings: dict[str, Settings], jobs: int) -> list[list[list[Run]]]:
    """Phases of clusters that run side by side, each with its runs. More would fill two cores."""

    def tuned(name: str) -> list[Run]:
        return [Run(name, settings[name], jobs)]

    def sweep(name: str, **settings: Any) -> list[Run]:
        return [
            Run(name, {**settings, "deadline": deadline}, -(-jobs // 8))
            for deadline in _SWEEP
            if deadline > 1.1 or "blocks" not in settings
        ]

    filled = sweep("filled", scheme="uncoded", fill="kriging")
    exact = [[*tuned("auto"), *filled], tuned("hedged"), tuned("plain")]
    with_ray = [tuned("queue"), tuned("replication")]
    auto = [run for run in sweep("auto", scheme="auto") if run.settings["deadline"] != DEADLINE]
    coded = [
        run for name in ("systematic", "berrut") for run in sweep(name, scheme=name, blocks=44)
    ]
    approximate = [[*auto, *tuned("coded")], coded]
    # Alone, because a neighbour that decodes takes the cores for longer than the margin.
    in_time = [[Run("auto", {"scheme": "auto", "deadline": DEADLINE}, jobs)]]
    return [in_time, exact, with_ray, approximate]


def emulate(data_dir: Path, out: Path, jobs: int) -> None:
    machine, images = trained_machine(LAMBDA, data_dir, out)
    tuned = {name: tune(LAMBDA, name, jobs) for name in report.TITLES}
    context, measured = multiprocessing.get_context("spawn"), {}
    for clusters in phases({name: settings for name, (_, settings) in tuned.items()}, jobs):
        with context.Manager() as manager, ProcessPoolExecutor(len(clusters), context) as pool:
            ready = manager.Barrier(len(clusters))
            run = partial(emulated.run_on_one_cluster, machine, images, ready)
            for own in pool.map(run, clusters):
                measured |= own
    report.emulated(out, measured, {name: p99 for name, (p99, _) in tuned.items()})


def main() -> None:
    parser = harness.parser(__doc__, "the folder fashion-mnist, for emulate")
    parser.add_argument("part", choices=["simulate", "emulate"])
    flags = parser.parse_args()
    if flags.part == "simulate":
        cells, jobs = (SIMULATED[1:2], 20) if flags.quick else (SIMULATED, 1000)
        tails = {cell: [tune(cell, name, jobs)[0] for name in report.EXACT] for cell in cells}
        report.simulated(flags.out, tails)
    elif flags.data_dir is None:
        parser.error("emulate needs --data-dir")
    else:
        services.isolate()
        emulate(flags.data_dir, flags.out, 2 if flags.quick else 300)


if __name__ == "__main__":
    main()
