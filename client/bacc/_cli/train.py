"""`bacc train`, which trains a PyTorch model on a cluster."""

import importlib.util
import itertools
import sys
import zlib
from contextlib import redirect_stdout
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from rich.console import Console
from rich.progress import Progress

from bacc._cli.cluster_flags import Cluster, cluster_flags
from bacc._cli.flags import Deadline, Json, Params, WaitFor, flag, parse_params, with_flags
from bacc._cli.output import print_json, say
from bacc._files.labelled_images import DATASETS, LabelledData, load_dataset
from bacc._files.plots import can_plot
from bacc._files.reading import read_arrays
from bacc_common.batch.arrays import as_unmixed_items, check_batch
from bacc_common.batch.checks import check_amount
from bacc_common.codes.options import LOSSES, Options
from bacc_common.codes.schemes import TRAINING_SCHEMES, training_scheme
from bacc_common.errors import InputError
from bacc_common.service.resources import loading_for_good
from bacc_worker.functions import Code, build_model, load_one

_RUNS = Path("bacc-runs")
_CHECKPOINT = "checkpoint.safetensors"
_CODING = "scheme", "blocks", "arrange"


def data_flags(
    dataset: Annotated[
        str | None, flag(f"A standard data set: {', '.join(DATASETS)}.", "Data", metavar="NAME")
    ] = None,
    data_dir: Annotated[
        Path | None, flag("The folder that holds the files of --dataset.", "Data")
    ] = None,
    data: Annotated[
        Path | None,
        flag(
            "Your own data: a .npz or .safetensors file with x and y, and optionally x_test and "
            "y_test.",
            "Data",
        ),
    ] = None,
) -> LabelledData:
    """Load the training data that --dataset or --data names."""
    if data is None and dataset is not None and data_dir is not None:
        return load_dataset(dataset, data_dir)
    if data is None or dataset is not None or data_dir is not None:
        raise InputError("give either --dataset NAME with --data-dir DIR, or --data FILE")
    arrays = read_arrays(str(data))
    x, y = (arrays.get(name, arrays.get(f"{name}_train")) for name in "xy")
    test_x, test_y = arrays.get("x_test"), arrays.get("y_test")
    if x is None or y is None or (test_x is None) != (test_y is None):
        raise InputError(
            f"{data} must hold x and y, and may hold x_test and y_test; it has {[*arrays]}"
        )
    x = as_unmixed_items(x)
    if test_x is not None and test_y is not None:
        test_x = as_unmixed_items(test_x, "test input")
        check_batch(test_y, "test targets")
        if test_x.shape[1:] != x.shape[1:] or test_y.shape != (len(test_x), *y.shape[1:]):
            raise InputError(
                f"in {data}, x_test {test_x.shape} and y_test {test_y.shape} "
                f"do not match each other, x {x.shape} and y {y.shape}"
            )
    return LabelledData(x, y, test_x, test_y)


def recipe_flags(
    scheme: Annotated[
        str | None,
        flag(
            f"How to spread the data over the workers: {', '.join(TRAINING_SCHEMES)}. By default "
            "replication, which is exact, but berrut with --wait-for, --blocks or --arrange.",
            "Training",
        ),
    ] = None,
    loss: Annotated[str, flag(f"The loss function: {', '.join(LOSSES)}.", "Training")] = "softmax",
    arrange: Annotated[
        str | None,
        flag(
            "Which samples are coded together: 'similar' samples, or random samples with 'none'.",
            "Training",
            show_default="similar",
        ),
    ] = None,
    blocks: Annotated[
        int | None,
        flag(
            "Cut the training set into this many blocks. By default, one for each worker.",
            "Training",
        ),
    ] = None,
    batch_size: Annotated[
        int, flag("The samples that each block contributes to a step.", "Training", min=1)
    ] = 32,
    learning_rate: Annotated[
        float, flag("Adam's peak learning rate, in a one-cycle schedule.", "Training")
    ] = 0.005,
    seed: Annotated[
        int, flag("The seed for the initial weights, the batches and dropout.", "Training", min=0)
    ] = 0,
) -> dict[str, Any]:
    """Collect the training settings that must stay the same when a run is resumed."""
    check_amount("--learning-rate", learning_rate, zero=False)
    return dict(locals())


@with_flags(cluster=cluster_flags, recipe=recipe_flags, data=data_flags)
def train(
    data: LabelledData,
    recipe: dict[str, Any],
    cluster: Cluster,
    model: Annotated[
        str | None,
        flag(
            "A callable that builds the model. By default, LeNet.",
            metavar="[NAME=]SOURCE:ATTRIBUTE",
        ),
    ] = None,
    param: Params = None,
    epochs: Annotated[
        int, flag("The total passes over the data, including any before --resume.", min=1)
    ] = 10,
    wait_for: WaitFor = None,
    deadline: Deadline = None,
    output_dir: Annotated[
        Path | None, flag(f"The folder for the run's files. By default, a new folder in {_RUNS}.")
    ] = None,
    resume: Annotated[
        bool,
        flag(
            "Continue from the checkpoint in --output-dir, or else from the latest run.",
            names=["--resume"],
        ),
    ] = False,
    as_json: Json = False,
) -> None:
    """Train a PyTorch model without waiting for stragglers."""
    if not importlib.util.find_spec("torch"):
        raise InputError("training needs PyTorch: install bacc with its `torch` extra")
    folder = _choose_folder(output_dir, resume)
    params = parse_params(param) if model else _lenet_params(data) | parse_params(param)
    with loading_for_good(), redirect_stdout(sys.stderr):
        import torch

        from bacc._files.checkpoints import RunState, load_checkpoint
        from bacc._training.fit import fit, write_outputs

        name, factory = load_one(model or "bacc_worker.training.lenet:lenet")
        torch.manual_seed(recipe["seed"])
        network = build_model(factory, params)
        optimiser = torch.optim.Adam(network.parameters())
    asked = Options.of({"wait_for": wait_for} | {key: recipe[key] for key in _CODING})
    settings = {**recipe, "model": name, "params": params, "data": _fingerprint(data)}
    settings |= {"scheme": training_scheme(asked), "arrange": asked.arrange}
    progress = RunState(settings)
    if resume:
        progress = load_checkpoint(folder / _CHECKPOINT, network, optimiser)
        settings["scheme"] = asked.scheme or progress.settings["scheme"]
        _check_same(settings, progress.settings)
        say(f"Resuming from step {progress.step} in {folder}")
    if not can_plot():
        say("There will be no plot: install bacc with its `plot` extra.")
    if cluster.local is not None:
        torch.set_num_threads(1)  # spinning threads here would take the workers' cores

    options = {key: settings[key] for key in recipe if key != "learning_rate"}
    options |= {"wait_for": wait_for, "deadline": deadline, "params": params}
    with (
        cluster.connect(Code(models=[model] if model else [])) as client,
        client.trainer(
            name, network, data.x, data.y, workers=progress.settings.get("workers"), **options
        ) as trainer,
        Progress(
            console=Console(stderr=True), transient=True, disable=not sys.stderr.isatty()
        ) as bar,
    ):
        progress.settings["workers"] = trainer.workers
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"cannot make the folder {folder}: {error.strerror}") from None
        is_exact = settings["scheme"] == "replication" and deadline is None
        say(
            f"Training on {trainer.workers} workers, {trainer.steps_per_epoch} steps an epoch, "
            f"with {'exact' if is_exact else 'approximate'} gradients ({settings['scheme']})"
        )
        task = bar.add_task("Training", total=epochs * trainer.steps_per_epoch)
        for record in fit(
            trainer,
            network,
            optimiser,
            data,
            progress,
            epochs=epochs,
            checkpoint=folder / _CHECKPOINT,
            on_step=lambda step: bar.update(task, completed=step),
        ):
            say(f"Epoch {record['epoch']} of {epochs}: {_describe(record)}")

    write_outputs(folder, progress, network)
    last = progress.epochs[-1]
    if as_json:
        print_json("training", {**last, "output_dir": str(folder), "history": progress.epochs})
    else:
        print(f"{_describe(last)}; written to {folder}")


def _choose_folder(given: Path | None, resume: bool) -> Path:
    numbered = (_RUNS / str(number) for number in itertools.count(1))
    if given is None and not resume:
        return next(folder for folder in numbered if not folder.exists())
    if given is None:
        earlier = _RUNS.glob(f"*/{_CHECKPOINT}")
        given = max(
            earlier, key=lambda file: file.stat().st_mtime, default=_RUNS / _CHECKPOINT
        ).parent
    if resume and not (given / _CHECKPOINT).is_file():
        raise InputError(f"there is no checkpoint to resume in {given}")
    if not resume and (given / _CHECKPOINT).exists():
        raise InputError(f"{given} holds a run already; pass --resume, or another --output-dir")
    return given


def _lenet_params(data: LabelledData) -> dict[str, Any]:
    shape = data.x.shape
    if len(shape) != 4 or shape[2] != shape[3] or shape[2] > 32 or data.y.dtype.kind == "f":
        raise InputError(
            "LeNet needs square images of (samples, channels, at most 32, 32) and class numbers, "
            f"but x has shape {shape} and y is {data.y.dtype}; name your own --model"
        )
    return {"channels": shape[1], "size": shape[2], "classes": max(int(data.y.max()) + 1, 10)}


def _fingerprint(data: LabelledData) -> str:
    return f"{data.x.shape}, targets {zlib.crc32(np.ascontiguousarray(data.y).data):08x}"


def _check_same(now: dict[str, Any], before: dict[str, Any]) -> None:
    for key, value in now.items():
        if before.get(key) != value:
            raise InputError(f"cannot resume: {key} was {before.get(key)!r}, and is now {value!r}")


def _describe(record: dict[str, Any]) -> str:
    parts = [f"{record['seconds']:.1f} s", f"loss {record['loss']:.4f}"]
    if "test_accuracy" in record:
        parts.append(f"test accuracy {record['test_accuracy']:.2%}")
    if "test_mse" in record:
        parts.append(f"test MSE {record['test_mse']:.4g}")
    return ", ".join(parts)
