"""The training loop behind `bacc train`: Adam, one cycle of the learning rate, and checkpoints."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import torch

from bacc._files.checkpoints import RunState, save_checkpoint, save_history, save_tensors
from bacc._files.labelled_images import LabelledData
from bacc._files.plots import can_plot, plotting
from bacc._training.trainer import Trainer
from bacc_common.batch.arrays import Array
from bacc_common.batch.info import BatchInfo
from bacc_common.errors import DeadlineError, FunctionError, LimitError
from bacc_worker.functions import Function

_WARM_UP = 0.15
_SAVE_EVERY = 30.0  # seconds, within an epoch
_TEST_BATCH = 250
_RETRIES = 3


def set_learning_rate(optimiser: torch.optim.Optimizer, peak: float, done: float) -> None:
    """Set a learning rate that rises linearly and then falls as a cosine, as `done` goes to 1.

    The schedule needs no saved state, so a run can resume anywhere.
    """
    rise = 0.05 + 0.95 * done / _WARM_UP
    fall = (1 + math.cos(math.pi * (done - _WARM_UP) / (1 - _WARM_UP))) / 2
    for group in optimiser.param_groups:
        group["lr"] = peak * (rise if done < _WARM_UP else fall)


def evaluate(model: torch.nn.Module, x: Array, y: Array, loss: str) -> dict[str, float]:
    """Measure the model's accuracy on uncoded samples, or its mean squared error for regression."""
    predict = Function(model)
    starts = range(0, len(x), _TEST_BATCH)
    outputs = np.concatenate(
        [
            predict({"": x[at : at + _TEST_BATCH]}, {}, BatchInfo(as_floats=True))[""]
            for at in starts
        ]
    )
    outputs, y = outputs.reshape(len(x), -1), y.reshape(len(x), -1)
    if loss == "mse":
        error = float(np.mean(np.square(outputs - y)))
        if not math.isfinite(error):
            raise FunctionError("the model's test error is not finite; lower the learning rate")
        return {"test_mse": error}
    if y.dtype.kind != "f":
        hits = (outputs.argmax(axis=1) if outputs.shape[1] > 1 else outputs[:, 0] > 0) == y[:, 0]
    elif loss == "softmax":
        hits = outputs.argmax(axis=1) == y.argmax(axis=1)
    else:
        hits = (outputs > 0) == (y > 0.5)
    return {"test_accuracy": float(hits.mean())}


def fit(
    trainer: Trainer,
    model: torch.nn.Module,
    optimiser: torch.optim.Optimizer,
    data: LabelledData,
    progress: RunState,
    *,
    epochs: int,
    checkpoint: Path,
    on_step: Callable[[int], None],
) -> Iterator[dict[str, Any]]:
    """Train until `epochs` are done, and yield a record of each epoch.

    Its time excludes testing.
    """
    settings, total = progress.settings, epochs * trainer.steps_per_epoch
    trainer.step, saved = progress.step, time.monotonic()
    while trainer.step < total:
        began = time.monotonic()
        set_learning_rate(optimiser, settings["learning_rate"], trainer.step / total)
        optimiser.zero_grad()
        progress.losses.append(_backward(trainer))
        optimiser.step()
        progress.step = trainer.step
        progress.seconds += time.monotonic() - began
        on_step(trainer.step)

        epoch_done = trainer.step % trainer.steps_per_epoch == 0
        if epoch_done:
            progress.epochs.append(_record(model, data, progress))
            progress.losses = []
        if epoch_done or time.monotonic() - saved > _SAVE_EVERY:
            save_checkpoint(checkpoint, progress, model, optimiser)
            saved = time.monotonic()
        if epoch_done:
            write_outputs(checkpoint.parent, progress, model)
            yield progress.epochs[-1]


def write_outputs(folder: Path, progress: RunState, model: torch.nn.Module) -> None:
    """Write the history, the weights and the plot, all of which follow from the checkpoint."""
    save_history(folder / "history.json", progress)
    save_tensors(folder / "model.safetensors", model.state_dict())
    if can_plot():
        measure = next(m for m in ("test_accuracy", "test_mse", "loss") if m in progress.epochs[-1])
        with plotting(
            folder / "accuracy.png", "training time (s)", measure.replace("_", " ")
        ) as axes:
            axes.plot(
                *zip(*((e["seconds"], e[measure]) for e in progress.epochs), strict=True), "o-"
            )
            axes.set_xlim(left=0)


def _backward(trainer: Trainer) -> float:
    """Run one step with retries, so that a missed deadline or an overload does not end the run."""
    for attempt in range(_RETRIES):
        try:
            with suppress(DeadlineError):
                return trainer.backward()
        except LimitError:
            time.sleep(0.5 * 2**attempt)
    return trainer.backward()


def _record(model: torch.nn.Module, data: LabelledData, progress: RunState) -> dict[str, Any]:
    record: dict[str, Any] = {
        "epoch": len(progress.epochs) + 1,
        "step": progress.step,
        "seconds": progress.seconds,
        "loss": float(np.mean(progress.losses)),
    }
    if data.test_x is not None and data.test_y is not None:
        record |= evaluate(model, data.test_x, data.test_y, progress.settings["loss"])
    return record
