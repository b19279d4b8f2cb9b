"""Test accuracy against wall-clock time, for every training scheme on the same real workers.

Each run gets the same training time, and its learning rate follows one cycle over that time, so
every scheme is at its best when the time ends. Encoding the data and testing are off the clock.
"""

import itertools
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
import torch

import bacc
from bacc._files.labelled_images import DATASETS, LabelledData, load_dataset
from bacc._training.fit import evaluate, set_learning_rate
from bacc_worker.lenet import lenet
from benchmarks import harness

SCHEMES: dict[str, dict[str, Any]] = {
    "berrut": {},
    "berrut as in the paper": {"loss": "sigmoid", "arrange": "none"},
    "drop late blocks": {"scheme": "uncoded"},
    "replication": {"scheme": "replication"},
    "wait for all": {"scheme": "uncoded", "wait_for": None, "deadline": 60},
}
SETTINGS = [(3, 1), (5, 2)]
STRAGGLERS = ("fixed", "changing")
TESTS = 4

Curves = dict[tuple[str, tuple[int, int], str, str], list[list[float]]]


def delays(kind: str, workers: int, lost: int, seed: int) -> dict[int, bacc.Delay]:
    if kind == "fixed":
        return {(seed + 2 * n) % workers: bacc.Delay(0.05) for n in range(lost)}
    return dict.fromkeys(range(workers), bacc.Delay(exponential=0.02, seed=seed))


def run(
    client: bacc.Client, data: LabelledData, seconds: float, seed: int, **options: Any
) -> list[float]:
    """The test accuracy after each of a few equal parts of the time."""
    torch.manual_seed(seed)
    params = {"channels": data.x.shape[1], "size": data.x.shape[2]}
    model, spent, curve = lenet(**params), 0.0, []
    optimiser = torch.optim.Adam(model.parameters())

    def step() -> None:
        optimiser.zero_grad()
        trainer.backward()
        optimiser.step()

    with client.trainer(
        "lenet", model, data.x, data.y, params=params, seed=seed, **options
    ) as trainer:
        for part in range(1, TESTS + 1):
            while spent < seconds * part / TESTS:
                set_learning_rate(optimiser, 0.005, spent / seconds)
                spent += harness.seconds(step)
            curve.append(
                100 * evaluate(model, data.test_x, data.test_y, "softmax")["test_accuracy"]
            )
    return curve


def draw(out: Path, kind: str, curves: Curves, seconds: float) -> None:
    canvas, axes = harness.figure(2, 3, (11, 6), sharex=True)
    times = np.arange(1, TESTS + 1) * seconds / TESTS
    for axis, (setting, name) in zip(axes.flat, itertools.product(SETTINGS, DATASETS), strict=True):
        for scheme in SCHEMES:
            runs = np.array(curves[kind, setting, name, scheme])
            axis.plot(times, runs.mean(axis=0), "o-", markersize=3, label=scheme)
            axis.fill_between(times, runs.min(axis=0), runs.max(axis=0), alpha=0.12)
        axis.set_title(f"{name}, {setting[0]} workers, {setting[1]} lost", fontsize=10)
    canvas.supxlabel("training time (s)", fontsize=10)
    canvas.supylabel(f"test accuracy (%), {kind} stragglers", fontsize=10)
    canvas.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=5)
    harness.save(out, f"training-{kind}", canvas)


def main() -> None:
    flags = harness.parser(__doc__, data=True).parse_args()
    seconds, seeds = (0.2, range(1)) if flags.quick else (8.0, range(2))
    torch.set_num_threads(1)
    sets = {name: load_dataset(name, flags.data_dir / name) for name in DATASETS}
    curves: Curves = defaultdict(list)
    for seed, kind, (workers, lost) in itertools.product(seeds, STRAGGLERS, SETTINGS):
        with (
            bacc.LocalCluster(workers, delays=delays(kind, workers, lost, seed)) as cluster,
            bacc.Client(cluster.address) as client,
        ):
            for name, scheme in itertools.product(DATASETS, SCHEMES):
                options = {"wait_for": workers - lost, **SCHEMES[scheme]}
                curve = run(client, sets[name], seconds, seed, **options)
                curves[kind, (workers, lost), name, scheme].append(curve)
                print(seed, kind, workers, name, scheme, np.round(curve, 2), flush=True)

    rows = []
    for kind, setting, name in itertools.product(STRAGGLERS, SETTINGS, DATASETS):
        ends = ([curve[-1] for curve in curves[kind, setting, name, scheme]] for scheme in SCHEMES)
        means, deviations = zip(*map(harness.mean_and_deviation, ends), strict=True)
        rows.append([kind, *setting, name, *means, max(deviations, key=float)])
    header = ["Stragglers", "Workers", "Lost", "Data set", *SCHEMES, "Largest SD"]
    harness.table(flags.out, "training", header, rows)
    for kind in STRAGGLERS:
        draw(flags.out, kind, curves, seconds)


if __name__ == "__main__":
    main()
