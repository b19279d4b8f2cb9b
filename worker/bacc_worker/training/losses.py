"""The losses of training. Shapes that PyTorch would broadcast or reject are refused."""

import torch
from torch.nn import functional

from bacc_common.errors import InputError


def mean_loss(
    name: str, outputs: torch.Tensor, targets: torch.Tensor, class_numbers: bool = True
) -> torch.Tensor:
    """Return the mean loss over the samples.

    The cross-entropies take scores, and targets between 0 and 1. With `class_numbers` the targets
    were made from class numbers, and may lack the highest classes.
    """
    if not isinstance(outputs, torch.Tensor):
        raise InputError(f"the model returns a {type(outputs).__name__}; a loss needs one tensor")
    outputs = _with_sample_axis(outputs, len(targets))
    if (
        name == "softmax"
        and outputs.ndim > 2
        and outputs.shape == targets.shape
        and outputs.shape[1] > 1
    ):
        return functional.cross_entropy(outputs, targets)  # classes first, then any positions
    own, given = ([size for size in tensor.shape[1:] if size > 1] for tensor in (outputs, targets))
    # Flattening is safe if it leaves only one way to pair the values, and moves no class axis.
    flat = min(len(own), len(given)) <= 1 or own == given
    if not flat or (name == "softmax" and max(len(own), len(given)) > 1):
        raise InputError(
            f"the model gives each sample the shape {tuple(outputs.shape[1:])}, "
            f"but its targets have the shape {tuple(targets.shape[1:])}"
        )
    outputs, targets = outputs.reshape(len(targets), -1), targets.reshape(len(targets), -1)
    width, needed = outputs.shape[1], targets.shape[1]
    if class_numbers and name != "mse":
        needed = max(needed, width, 2)
        targets = functional.pad(targets, (0, needed - targets.shape[1]))
        if name == "sigmoid" and (width, needed) == (1, 2):  # one score, for class 1
            targets, needed = targets[:, 1:], 1
    if width != needed:
        raise InputError(
            f"the model has {width} outputs for each sample, but the targets need {needed}"
        )
    if name == "mse":
        return functional.mse_loss(outputs, targets)
    if name == "softmax":
        return functional.cross_entropy(outputs, targets)
    return functional.binary_cross_entropy_with_logits(outputs, targets) * width


def _with_sample_axis(outputs: torch.Tensor, samples: int) -> torch.Tensor:
    if outputs.shape[:1] == (samples,):
        return outputs
    if samples == 1:  # the model has squeezed it away
        return outputs[None]
    raise InputError(
        f"the model gives shape {tuple(outputs.shape)} for {samples} samples; "
        "its first axis must be theirs"
    )
