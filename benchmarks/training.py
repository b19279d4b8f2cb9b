"""Measure the test accuracy that each training scheme reaches in 8 s, on the same real workers.

Each run gets the same training time, and its learning rate follows one cycle over that time, so
every scheme is at its best when the time ends. Encoding the data and testing are off the clock.
"""

import itertools
from collections import defaultdict
from typing import Any

import torch

import bacc
from bacc._files.labelled_images import DATASETS, LabelledData, load_dataset
from bacc._training.fit import evaluate, set_learning_rate
from bacc_worker.training.lenet import lenet
from benchmarks import harness

SCHEMES: dict[str, dict[str, Any]] = {
    "`berrut`": {},
    "`berrut` as in the paper": {"loss": "sigmoid", "arrange": "none"},
    "Drop late blocks": {"scheme": "uncoded"},
    "`replication`": {"scheme": "replication"},
    "Wait for all": {"scheme": "uncoded", "wait_for": None, "deadline": 60},
}
WORKERS, LOST = 5, 2
STRAGGLERS = ("fixed", "changing")


def delays(kind: str, seed: int) -> dict[int, bacc.Delay]:
    if kind == "fixed":
        return {(seed + 2 * n) % WORKERS: bacc.Delay(0.05) for n in range(LOST)}
    return dict.fromkeys(range(WORKERS), bacc.Delay(exponential=0.02, seed=seed))


def run(
    client: bacc.Client, data: LabelledData, seconds: float, seed: int, **options: Any
) -> float:
    """Train for that many seconds, and return the test accuracy in percent."""
    torch.manual_seed(seed)
    params = {"channels": data.x.shape[1], "size": data.x.shape[2]}
    model, spent = lenet(**params), 0.0
    optimiser = torch.optim.Adam(model.parameters())

    def step() -> None:
        optimiser.zero_grad()
        trainer.backward()
        optimiser.step()

    with client.trainer(
        "lenet", model, data.x, data.y, params=params, seed=seed, **options
    ) as trainer:
        while spent < seconds:
            set_learning_rate(optimiser, 0.005, spent / seconds)
            spent += harness.seconds(step)
    return 100 * evaluate(model, data.test_x, data.test_y, "softmax")["test_accuracy"]


def main() -> None:
    flags = harness.parser(
        __doc__, f"the folders {', '.join(DATASETS)}", required=True
    ).parse_args()
    seconds, seeds = (0.2, range(1)) if flags.quick else (8.0, range(2))
    torch.set_num_threads(1)
    sets = {name: load_dataset(name, flags.data_dir / name) for name in DATASETS}
    accuracies: dict[tuple[str, str, str], list[float]] = defaultdict(list)
    for seed, kind in itertools.product(seeds, STRAGGLERS):
        with (
            bacc.LocalCluster(WORKERS, delays=delays(kind, seed)) as cluster,
            bacc.Client(cluster.address) as client,
        ):
            for name, scheme in itertools.product(DATASETS, SCHEMES):
                options = {"wait_for": WORKERS - LOST, **SCHEMES[scheme]}
                accuracy = run(client, sets[name], seconds, seed, **options)
                accuracies[kind, name, scheme].append(accuracy)
                print(seed, kind, name, scheme, f"{accuracy:.2f}", flush=True)

    rows = []
    for kind, name in itertools.product(STRAGGLERS, DATASETS):
        runs = (accuracies[kind, name, scheme] for scheme in SCHEMES)
        means, deviations = zip(*map(harness.mean_and_deviation, runs), strict=True)
        rows.append([kind, name, *means, max(deviations, key=float)])
    harness.table(flags.out, "training", ["Stragglers", "Data set", *SCHEMES, "Largest SD"], rows)


if __name__ == "__main__":
    main()
