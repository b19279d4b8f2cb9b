"""The flags, statistics, tables and figures that the benchmarks share."""

import argparse
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from bacc_common.batch.result import Result
from bacc_master.jobs.inputs import Inputs
from bacc_master.scheduler.costs import CostModel
from bacc_master.scheduler.presets import policy_for
from bacc_master.scheduler.simulated import Behaviour, SimulatedCluster
from bacc_master.scheduler.spec import JobSpec
from bacc_master.scheduler.tasks import Outcome

OUT = Path("build/benchmarks")


def parser(description: str | None, *, data: bool = False) -> argparse.ArgumentParser:
    flags = argparse.ArgumentParser(description=description)
    flags.add_argument("--quick", action="store_true", help="few samples, to check that it runs")
    flags.add_argument("--out", type=Path, default=OUT, help="folder for tables and figures")
    if data:
        flags.add_argument(
            "--data-dir",
            type=Path,
            required=True,
            help="holds the folders mnist, fashion-mnist and cifar10",
        )
    return flags


def table(out: Path, name: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table, and save it for `benchmarks.publish`."""
    lines = [header, ["---"] * len(header), *rows]
    text = "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)
    out.mkdir(parents=True, exist_ok=True)
    (out / f"{name}.md").write_text(text)
    print(f"\n{name}\n{text}", flush=True)


def figure(
    rows: int = 1, columns: int = 1, size: tuple[float, float] = (7, 4.2), **more: Any
) -> Any:
    from matplotlib.figure import Figure

    canvas = Figure(size, layout="constrained")
    axes = canvas.subplots(rows, columns, **more)
    for axis in np.ravel(axes):
        axis.grid(alpha=0.25)
        axis.spines[["top", "right"]].set_visible(False)
    return canvas, axes


def ticks(axis: Any, values: Sequence[int]) -> None:
    """Plain labels for a logarithmic x axis."""
    axis.set_xticks(values, values)
    axis.set_xticks([], minor=True)


def save(out: Path, name: str, canvas: Any) -> None:
    out.mkdir(parents=True, exist_ok=True)
    canvas.savefig(out / f"{name}.png", dpi=110, metadata={"Software": None})


def seconds(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def race(contenders: dict[str, Callable[[], object]], rounds: int) -> dict[str, list[float]]:
    """Time the contenders in turn, so that a noisy moment hits them all."""
    for work in contenders.values():
        work()
    times: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(rounds):
        for name, work in contenders.items():
            times[name].append(seconds(work))
    return times


def milliseconds(times: Sequence[float]) -> str:
    """Format the median of times in seconds as milliseconds."""
    middle = np.median(times) * 1e3
    return f"{middle:.{0 if middle >= 100 else 1 if middle >= 1 else 3}f}"


def mean_and_deviation(values: Sequence[float]) -> tuple[str, str]:
    return f"{np.mean(values):.1f}", f"{np.std(values, ddof=len(values) > 1):.1f}"


def draw_stragglers(random: np.random.Generator, workers: int, lost: int) -> list[int]:
    return sorted(random.choice(workers, lost, replace=False).tolist())


def run_at_once(inputs: Inputs, reply: Callable[[int], Outcome]) -> Result:
    """Run a job whose shares all end in the same instant. `reply` gets a share number."""
    cluster = SimulatedCluster(inputs.scheme.workers)
    policy = policy_for(inputs, JobSpec(CostModel()), cluster.workers)
    return cluster.complete(cluster.run(policy, Behaviour(lambda task: reply(task.work.share))))
