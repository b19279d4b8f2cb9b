"""Make the tables and the figure of tail latency."""

import math
from pathlib import Path

import numpy as np

from benchmarks import harness
from benchmarks.tails.cells import DEADLINE, Cell
from benchmarks.tails.emulated import Measured

TITLES = {
    "auto": "`auto`",
    "plain": "Plain split",
    "hedged": "`hedged`",
    "replication": "`replication`",
    "queue": "Work queue",
    "coded": "`systematic`, approximate",
}
EXACT = "auto", "plain", "hedged", "replication", "queue"
"""The contenders whose answers are exact."""
_APPROXIMATE = {
    "auto": "auto",
    "systematic": "systematic",
    "berrut": "berrut",
    "filled": "plain blocks, lost items filled",
}


def simulated(out: Path, tails: dict[Cell, list[float]]) -> None:
    """`tails` has the p99 of each exact contender in each cell."""
    rows = []
    for cell, own in tails.items():
        traffic = "70% load" if cell.loaded else "One client"
        rows.append([traffic, f"{cell.fixed:.0%}", cell.trouble.capitalize(), *map(_time, own)])
    header = ["Load", "Fixed cost", "Condition", *(TITLES[name] for name in EXACT)]
    harness.table(out, "tails-simulated", header, rows)


def emulated(out: Path, measured: Measured, simulated_tails: dict[str, float]) -> None:
    titles, rows = TITLES | {"queue": "Work queue on Ray"}, []
    for name, title in titles.items():
        real = (harness.percentile(measured[name, None].latencies, percent) for percent in (50, 99))
        rows.append([title, *map(_time, (*real, simulated_tails[name]))])
    header = ["Contender", "p50, s", "p99, s", "Simulated p99, s"]
    harness.table(out, "tails-emulated", header, rows)

    titles["auto"] = "`auto` without one"
    runs = {"`auto` with the deadline": measured["auto", DEADLINE]}
    runs |= {titles[name]: measured[name, None] for name in EXACT}
    rows = [
        [title, f"{np.mean(jobs.latencies <= DEADLINE):.1%}", f"{jobs.changed.mean():.2%}"]
        for title, jobs in runs.items()
    ]
    harness.table(out, "tails-deadline", ["Contender", "Jobs in time", "Answers changed"], rows)
    _draw(out, measured)


def _draw(out: Path, measured: Measured) -> None:
    canvas, (exact, approximate) = harness.figure(1, 2, (10, 4.4), sharex=True)
    deadlines = np.linspace(1, 2.6, 161)
    styles = {"auto": {"color": "C3", "linewidth": 2.5, "zorder": 3}}
    labels = {"auto": "auto, no deadline", "plain": "plain split", "queue": "Ray work queue"}
    for name, colour in zip(EXACT, ("C3", "C7", "C4", "C5", "C9"), strict=True):
        late = [100 * np.mean(measured[name, None].latencies > limit) for limit in deadlines]
        exact.plot(
            deadlines, late, label=labels.get(name, name), **styles.get(name, {"color": colour})
        )
    for name, label in _APPROXIMATE.items():
        runs = [measured[key] for key in sorted(k for k in measured if k[0] == name and k[1])]
        points = [(harness.percentile(r.latencies, 90), 100 * r.changed.mean()) for r in runs]
        approximate.plot(
            *zip(*points, strict=True), "o-", label=label, clip_on=False, **styles.get(name, {})
        )
    exact.set(
        title="Exact, however long it takes", ylabel="jobs with no answer yet, %", xlim=(1, 2.6)
    )
    approximate.set(title="An answer by the deadline", ylabel="LeNet's answers changed, %")
    approximate.set_yscale("symlog", linthresh=0.1)
    approximate.set_yticks(ticks := [0, 0.1, 0.3, 1, 3, 10, 30], map(str, ticks))
    approximate.set_ylim(bottom=0)
    for axes in exact, approximate:
        axes.set_xlabel("deadline, in median task times")
        axes.legend(frameon=False, loc="upper center", bbox_to_anchor=(0.5, -0.17), ncols=2)
    canvas.suptitle("48 emulated workers with the task times of AWS Lambda")
    harness.save(out, "deadline", canvas)


def _time(seconds: float) -> str:
    return f"{seconds:.2f}" if seconds < 10 else f"{seconds:.0f}" if seconds < math.inf else "never"
