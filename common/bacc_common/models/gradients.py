"""Gradients on a worker's share of a training set. Needs PyTorch."""

import threading
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch.nn import functional

from bacc_common.data.arrays import Array
from bacc_common.data.checks import check_choice, check_count
from bacc_common.errors import FunctionError, InputError, describe
from bacc_common.functions import build_model
from bacc_common.models.state import layout, unpack
from bacc_common.training.batches import batch_groups
from bacc_common.training.dataset import LOSSES
from bacc_common.wire.messages import params_from_message
from bacc_proto.training_pb2 import Recipe, Step


class HeldShare:
    """Some parts of a training set, with a model to run them through."""

    def __init__(
        self,
        factory: Callable[..., Any],
        recipe: Recipe,
        parts: Sequence[int],
        inputs: Array,
        targets: Array,
    ) -> None:
        check_choice("loss", recipe.loss, LOSSES)
        check_count("batch_size", recipe.batch_size)
        self.recipe = Recipe()
        self.recipe.CopyFrom(recipe)
        self._model: torch.nn.Module = build_model(factory, params_from_message(recipe.params))
        if layout(self._model) != recipe.layout:
            raise InputError(
                f"the workers' {recipe.model!r} has other parameter names, shapes or types than "
                "the client's model; build both from the same factory and params"
            )
        weight = next(self._model.parameters())
        self._parts = list(parts)
        self._inputs = torch.from_numpy(inputs).to(weight.device, weight.dtype)
        self._targets = torch.from_numpy(targets).to(weight.device, weight.dtype)
        self._lock = threading.Lock()  # a cancelled step may still be running in another lane

    def gradients(self, step: Step, state: Array) -> Array:
        """For each part, the gradient of its mean loss on the step's batch, and then that loss."""
        recipe, model = self.recipe, self._model
        check_count("the step", step.number, least=0)
        groups = batch_groups(self._inputs.shape[1], recipe.batch_size, recipe.seed, step.number)
        with self._lock:
            unpack(model, state)
            frozen, evaluating = set(step.frozen), set(step.evaluating)
            for number, module in enumerate(model.modules()):
                module.training = number not in evaluating
            for number, parameter in enumerate(model.parameters()):
                parameter.requires_grad_(number not in frozen)
            try:
                rows = [self._row(row, groups, step.number) for row in range(len(self._parts))]
            except InputError:
                raise
            except Exception as error:
                raise FunctionError(f"the model raised {describe(error)}") from error
        return np.stack(rows)

    def _row(self, row: int, groups: Array, step: int) -> Array:
        entropy = [self.recipe.seed, step, self._parts[row]]
        seed = int(np.random.SeedSequence(entropy).generate_state(1)[0])
        torch.default_generator.manual_seed(seed)
        batch = torch.from_numpy(groups)
        outputs = self._model(self._inputs[row, batch])
        loss = mean_loss(self.recipe.loss, outputs, self._targets[row, batch])
        trainable = [p for p in self._model.parameters() if p.requires_grad]
        gradients = torch.autograd.grad(loss, trainable, materialize_grads=True)
        flat = torch.cat([tensor.to_dense().reshape(-1) for tensor in (*gradients, loss.detach())])
        return flat.to("cpu", torch.promote_types(flat.dtype, torch.float32)).numpy()


def mean_loss(name: str, outputs: torch.Tensor, targets: torch.Tensor) -> torch.Tensor:
    """The mean over samples. Cross-entropies take scores, and targets between 0 and 1."""
    outputs, targets = outputs.reshape(len(targets), -1), targets.reshape(len(targets), -1)
    spare = outputs.shape[1] - targets.shape[1]
    if spare < 0 or (spare and name == "mse"):
        raise InputError(
            f"the model has {outputs.shape[1]} outputs for each sample, "
            f"but the targets need {targets.shape[1]}"
        )
    if name == "mse":
        return functional.mse_loss(outputs, targets)
    targets = functional.pad(targets, (0, spare))  # classes that no sample has
    if name == "softmax":
        return functional.cross_entropy(outputs, targets)
    return functional.binary_cross_entropy_with_logits(outputs, targets) * outputs.shape[1]
