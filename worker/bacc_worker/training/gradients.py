"""Computing gradients on a worker's share of a training set. Needs PyTorch."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch

from bacc_common.batch.arrays import Array
from bacc_common.batch.checks import check_choice, check_count
from bacc_common.batch.info import BatchInfo
from bacc_common.batch.values import as_torch_tensor
from bacc_common.codes.options import LOSSES
from bacc_common.errors import FunctionError, InputError, describe
from bacc_common.wire.params import decode_params
from bacc_proto.training_pb2 import Recipe, Step
from bacc_worker.functions import ModuleCaller, Refusal, build_model
from bacc_worker.training.batches import batch_groups
from bacc_worker.training.likeness import check_alike, take_over
from bacc_worker.training.losses import mean_loss
from bacc_worker.training.state import layout, unpack


class HeldShare:
    """A worker's parts of a training set, with the model to run them through."""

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
        params = decode_params(recipe.typed_params, as_torch_tensor) if recipe.typed_params else {}
        self._model: torch.nn.Module = build_model(factory, params)
        if layout(self._model) != recipe.layout:
            raise InputError(
                f"the workers' {recipe.model!r} has other parameter names, shapes or types than "
                "the client's model; build both from the same factory and params"
            )
        self._parts, self._inputs, self._targets = list(parts), inputs, targets
        self._forward = forward_of(self._model, recipe.largest_integer)

    def gradients(self, step: Step, state: Array) -> Array:
        """Return a row for each part: the gradient of its mean loss on the batch, then the loss."""
        recipe, model = self.recipe, self._model
        check_count("the step", step.number, least=0)
        groups = batch_groups(
            self._inputs.shape[1], recipe.batch_size, recipe.seed, step.number, step.pair_last
        )
        unpack(model, state)
        if step.settings:
            take_over(model, decode_params(step.settings)["modules"])
        frozen, evaluating = set(step.frozen), set(step.evaluating)
        for number, module in enumerate(model.modules()):
            module.training = number not in evaluating
        for number, parameter in enumerate(model.parameters()):
            parameter.requires_grad_(number not in frozen)
        try:
            if step.trial:
                check_alike(model, self._forward, decode_params(step.trial))
            rows = [self._row(row, groups, step.number) for row in range(len(self._parts))]
        except InputError:
            raise
        except Refusal as refusal:
            raise InputError(str(refusal)) from None
        except BaseException as error:
            raise FunctionError(f"the model raised {describe(error)}") from error
        return np.stack(rows)

    def _row(self, row: int, groups: Array, step: int) -> Array:
        entropy = [self.recipe.seed, step, self._parts[row]]
        seed = int(np.random.SeedSequence(entropy).generate_state(1)[0])
        torch.default_generator.manual_seed(seed)
        recipe, weight = self.recipe, next(self._model.parameters())
        outputs = self._forward(self._inputs[row, groups])
        targets = torch.from_numpy(self._targets[row, groups]).to(weight.device, weight.dtype)
        loss = mean_loss(recipe.loss, outputs, targets, recipe.class_numbers)
        trainable = [p for p in self._model.parameters() if p.requires_grad]
        gradients = torch.autograd.grad(loss, trainable, materialize_grads=True)
        flat = torch.cat([tensor.to_dense().reshape(-1) for tensor in (*gradients, loss.detach())])
        return flat.to("cpu", torch.promote_types(flat.dtype, torch.float32)).numpy()


def forward_of(model: torch.nn.Module, largest_integer: int) -> Callable[[Array], Any]:
    """Wrap a model as a function of an array of samples, whose floats get the model's type."""
    info = BatchInfo(as_floats=True, largest={"": largest_integer} if largest_integer else {})
    caller = ModuleCaller(model)
    return lambda x: caller({"": x}, {}, info)
