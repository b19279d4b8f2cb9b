"""Test whether another loss, grouping or scheme makes coded training beat dropping late blocks.

Every variant takes the same number of steps on Fashion-MNIST with the same workers lost
throughout. It runs the cluster's own encoding and weights in one process, so time plays no part.
"""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch

from bacc._files.labelled_images import load_dataset
from bacc_common.codes.options import Options
from bacc_master.training.gradient_code import GradientCode
from bacc_master.training.training_set import TrainingSet
from bacc_worker.training.batches import batch_groups
from bacc_worker.training.lenet import lenet
from bacc_worker.training.losses import mean_loss
from benchmarks import harness


@dataclass(frozen=True)
class Variant:
    scheme: str = "berrut"
    loss: str = "softmax"
    arrange: str = "none"
    lose: bool = True


VARIANTS = {
    "Exact gradient (replication, or waiting)": Variant("uncoded", lose=False),
    "Drop the late blocks": Variant("uncoded"),
    "The paper: `berrut`, sigmoid loss": Variant(loss="sigmoid"),
    "`berrut`, softmax loss": Variant(),
    "`berrut`, softmax loss, `arrange=similar`": Variant(arrange="similar"),
    "`spline`, softmax loss": Variant("spline"),
}
WORKERS, LOST = 5, 2
SAMPLES = 60_000, 3_000


def accuracy(folder: Path, variant: Variant, samples: int, steps: int, seed: int) -> float:
    torch.set_num_threads(1)
    torch.manual_seed(seed)
    data = load_dataset("fashion-mnist", folder)
    x, y = data.x[:samples], data.y[:samples]
    # Each seed loses other workers, because it matters whether the ones at the ends are lost.
    stragglers = [(seed + 2 * n) % WORKERS for n in range(LOST if variant.lose else 0)]
    survivors = [share for share in range(WORKERS) if share not in stragglers]
    code = GradientCode(Options(variant.scheme), WORKERS)
    blocks = TrainingSet(x, y, WORKERS, variant.arrange, variant.loss, seed)
    inputs, targets = map(torch.from_numpy, blocks.encode(code.encoder[survivors]))
    weights = code.weights(survivors).ravel()

    model = lenet()
    optimiser = torch.optim.Adam(model.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 5e-3, total_steps=steps)
    for step in range(steps):
        batch = batch_groups(inputs.shape[1], 32, seed, step)
        outputs = model(inputs[:, batch].flatten(0, 1)).unflatten(0, (len(survivors), -1))
        parts = zip(weights, outputs, targets[:, batch], strict=True)
        optimiser.zero_grad()
        torch.stack([w * mean_loss(variant.loss, o, t) for w, o, t in parts]).sum().backward()
        optimiser.step()
        schedule.step()
    with torch.no_grad():
        scores = torch.cat([model(part) for part in torch.as_tensor(data.test_x).split(500)])
    return 100 * float(np.mean(scores.argmax(1).numpy() == data.test_y))


def main() -> None:
    flags = harness.parser(__doc__, "the folder fashion-mnist", required=True).parse_args()
    steps, seeds = (20, range(1)) if flags.quick else (2500, range(3))
    folder = flags.data_dir / "fashion-mnist"
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        runs = {
            name: [[pool.submit(accuracy, folder, v, s, steps, n) for n in seeds] for s in SAMPLES]
            for name, v in VARIANTS.items()
        }
        rows = [[name] for name in runs]
        for row, cells in zip(rows, runs.values(), strict=True):
            for cell in cells:
                row.append(" ± ".join(harness.mean_and_deviation([run.result() for run in cell])))
    header = [f"{samples:,} samples" for samples in SAMPLES]
    harness.table(flags.out, "training-variants", ["Gradient", *header], rows)


if __name__ == "__main__":
    main()
