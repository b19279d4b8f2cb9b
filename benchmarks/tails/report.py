"""Tables and the figure, from the measurements in a folder."""

import json
import math
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import harness
from benchmarks.tails.cells import DEADLINE, HEALTHY, LAMBDA, RESTED, STALLS, Cell, percentiles

TITLES = {
    "auto": "`auto`",
    "plain": "Plain split",
    "hedged": "`hedged`",
    "replication": "`replication`",
    "queue": "Work queue",
    "coded": "Coded, not exact",
}
_RIVALS = "plain", "hedged", "replication", "queue"
_APPROXIMATE = {
    "auto": "auto",
    "systematic": "systematic",
    "berrut": "berrut",
    "filled": "plain blocks, lost items filled",
}


def file_of(folder: Path, kind: str, cell: Cell, name: str, deadline: float | None = None) -> Path:
    return folder / f"{'-'.join(map(str, (kind, *cell, name, deadline)))}.json"


def load(folder: Path, kind: str, cell: Cell, name: str, deadline: float | None = None) -> Any:
    return json.loads(file_of(folder, kind, cell, name, deadline).read_text())


def simulated(folder: Path, out: Path, cells: list[Cell]) -> None:
    for loaded, name in (False, "tails-one-client"), (True, "tails-under-load"):
        rows = []
        for cell in (cell for cell in cells if cell.loaded == loaded):
            tails = {
                n: percentiles(load(folder, "simulated", cell, n)["latencies"])[1] for n in TITLES
            }
            ratio = tails["auto"] / min(tails[rival] for rival in _RIVALS)
            rows.append([*cell.titles, *map(_time, tails.values()), f"{ratio:.2f}"])
        header = ["Workers", "Task", "Trouble", *TITLES.values(), "`auto` / best exact rival"]
        harness.table(out, name, header, rows)


def emulated(folder: Path, out: Path) -> None:
    rows = []
    for cell in HEALTHY, STALLS, RESTED, LAMBDA:
        for name, title in TITLES.items():
            if file_of(folder, "emulated", cell, name).exists():
                real, model = (
                    percentiles(load(folder, kind, cell, name)["latencies"])
                    for kind in ("emulated", "simulated")
                )
                title = "Work queue on Ray" if name == "queue" else title
                rows.append([*cell.titles[::2], title, *map(_time, (*real, *model))])
    header = ["Workers", "Trouble", "Contender", "p50", "p99", "Simulated p50", "Simulated p99"]
    harness.table(out, "tails-emulated", header, rows)

    rows = [
        _at_deadline("`auto` with the deadline", load(folder, "emulated", LAMBDA, "auto", DEADLINE))
    ]
    for name in "auto", *_RIVALS:
        title = {"auto": "`auto` without one", "queue": "Work queue on Ray"}.get(name, TITLES[name])
        rows.append(_at_deadline(title, load(folder, "emulated", LAMBDA, name)))
    harness.table(out, "tails-deadline", ["Contender", "Jobs in time", "Answers changed"], rows)
    _draw(folder, out)


def _at_deadline(title: str, run: Any) -> list[str]:
    in_time = np.mean(np.array(run["latencies"]) <= DEADLINE)
    return [title, f"{in_time:.1%}", f"{np.mean(run['changed']):.2%}"]


def _draw(folder: Path, out: Path) -> None:
    canvas, (exact, approximate) = harness.figure(1, 2, (10, 4.4), sharex=True)
    deadlines = np.linspace(1, 2.6, 161)
    styles = {"auto": {"color": "C3", "linewidth": 2.5, "zorder": 3}}
    labels = {"auto": "auto, no deadline", "plain": "plain split", "queue": "Ray work queue"}
    for name, colour in zip(("auto", *_RIVALS), ("C3", "C7", "C4", "C5", "C9"), strict=True):
        times = np.array(load(folder, "emulated", LAMBDA, name)["latencies"])
        late = [100 * np.mean(times > deadline) for deadline in deadlines]
        exact.plot(
            deadlines, late, label=labels.get(name, name), **styles.get(name, {"color": colour})
        )
    for name, label in _APPROXIMATE.items():
        files = folder.glob(
            file_of(folder, "emulated", LAMBDA, name, 1).name.replace("-1.", "-1.*.")
        )
        runs = sorted(
            (json.loads(f.read_text()) for f in files), key=lambda r: r["settings"]["deadline"]
        )
        points = [(np.percentile(r["latencies"], 90), 100 * np.mean(r["changed"])) for r in runs]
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


def _time(units: float) -> str:
    return f"{units:.2f}" if units < 10 else f"{units:.0f}" if units < math.inf else "never"
