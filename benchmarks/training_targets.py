"""What `bacc train` reaches with its defaults, and what slow workers do to the time of a step."""

import itertools
import json
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

import torch

import bacc
from bacc._files.labelled_images import load_dataset
from bacc_worker.lenet import lenet
from benchmarks import harness

SLOW = {3: [1], 5: [1, 3]}


def train(folder: Path, workers: int, epochs: int) -> dict[str, float]:
    command = [sys.executable, "-m", "bacc", "train", "--json", f"--epochs={epochs}"]
    command += [f"--dataset={folder.name}", f"--data-dir={folder}", f"--local={workers}"]
    command += [f"--wait-for={workers - len(SLOW[workers])}"]
    command += [f"--delay={number}=1" for number in SLOW[workers]]
    with tempfile.TemporaryDirectory() as output:
        return dict(json.loads(subprocess.check_output([*command, f"--output-dir={output}"])))


def step_times(folder: Path, rounds: int) -> dict[str, list[float]]:
    data = load_dataset("mnist", folder)
    with ExitStack() as stack:
        steps = {}
        for name, slow in ("none slow", []), ("two slow", SLOW[5]):
            cluster = stack.enter_context(bacc.LocalCluster(5, delays=dict.fromkeys(slow, 1.0)))
            client = stack.enter_context(bacc.Client(cluster.address))
            trainer = client.trainer("lenet", lenet(), data.x, data.y, wait_for=3)
            steps[name] = stack.enter_context(trainer).backward
        # In bursts, so that one cluster's leftover work does not slow down the other's step.
        times: dict[str, list[float]] = {name: [] for name in steps}
        for _ in range(rounds):
            for name, step in steps.items():
                times[name] += [harness.seconds(step) for _ in range(25)][5:]
        return times


def main() -> None:
    flags = harness.parser(__doc__, data=True).parse_args()
    torch.set_num_threads(1)
    normal, slowed = step_times(flags.data_dir / "mnist", 1 if flags.quick else 10).values()
    header = ["No slow worker, ms", "Two of five 1 s slow, ms", "Ratio"]
    row = [*map(harness.milliseconds, (normal, slowed)), harness.ratio(slowed, normal)]
    harness.table(flags.out, "training-step", header, [row])

    rows = []
    for name, workers in itertools.product(("mnist", "fashion-mnist"), SLOW):
        run = train(flags.data_dir / name, workers, 1 if flags.quick else 10)
        figures = f"{run['test_accuracy']:.1%}", f"{run['seconds']:.0f}"
        rows.append([name, workers, len(SLOW[workers]), *figures])
    header = ["Data set", "Workers", "Slow", "Test accuracy", "Seconds"]
    harness.table(flags.out, "training-targets", header, rows)


if __name__ == "__main__":
    main()
