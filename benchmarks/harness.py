"""The flags, timing, statistics, tables and figures that the benchmarks share."""

import argparse
import time
from collections.abc import Callable, Collection, Iterable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

Contender = TypeVar("Contender")
Measured = TypeVar("Measured")

OUT = Path("build/benchmarks")


def parser(description: str | None, data: str = "", **how: Any) -> argparse.ArgumentParser:
    """With `data`, which says what it holds, there is a --data-dir. `how` is for `add_argument`."""
    flags = argparse.ArgumentParser(description=description)
    flags.add_argument("--quick", action="store_true", help="few samples, to check that it runs")
    flags.add_argument("--out", type=Path, default=OUT, help="folder for tables and figures")
    if data:
        flags.add_argument("--data-dir", type=Path, help=f"a folder with {data}", **how)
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


def in_turns(
    contenders: Collection[Contender], rounds: int, measure: Callable[[Contender], Measured]
) -> dict[Contender, list[Measured]]:
    """Measure the contenders in turn, so that a noisy moment hits them all."""
    results: dict[Contender, list[Measured]] = {contender: [] for contender in contenders}
    for _ in range(rounds):
        for contender, own in results.items():
            own.append(measure(contender))
    return results


def percentile(values: ArrayLike, percent: float) -> float:
    """It is one of the values, so that an infinite one, for a failure, does no harm."""
    return float(np.percentile(np.asarray(values), percent, method="inverted_cdf"))


def milliseconds(times: Sequence[float]) -> str:
    """Format the median of times in seconds as milliseconds."""
    middle = np.median(times) * 1e3
    return f"{middle:.{0 if middle >= 100 else 1 if middle >= 1 else 3}f}"


def mean_and_deviation(values: Sequence[float]) -> tuple[str, str]:
    return f"{np.mean(values):.1f}", f"{np.std(values, ddof=len(values) > 1):.1f}"


def draw_stragglers(random: np.random.Generator, workers: int, lost: int) -> list[int]:
    return sorted(random.choice(workers, lost, replace=False).tolist())


def poisson_arrivals(rate: float, seconds: float) -> np.ndarray:
    """The times of about `seconds` of random arrivals, the same in every run."""
    return np.random.default_rng(0).exponential(1 / rate, int(rate * seconds)).cumsum()
