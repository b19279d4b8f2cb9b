"""The client's side of a model under training."""

import warnings
from functools import cached_property

import numpy as np
import torch
from torch import nn

from bacc_common.batch.arrays import Array, check_unrounded, largest_integer
from bacc_common.batch.conversion import torch_type
from bacc_common.errors import InputError
from bacc_common.wire.params import encode_params
from bacc_common.wire.tensors import for_wire
from bacc_proto.training_pb2 import Step
from bacc_worker.training.gradients import forward_of
from bacc_worker.training.likeness import describe_trials, make_up, settings_of
from bacc_worker.training.state import layout

_TRIAL_SAMPLES = 14
_TRIAL_BYTES = 2**20


class OriginalModel:
    """The user's own model, which the workers' copies have to follow."""

    def __init__(self, model: nn.Module, x: Array) -> None:
        self._model, self._x = model, x
        self.layout = layout(model)
        self.largest_integer = largest_integer(x)
        self._forward = forward_of(model, self.largest_integer)
        self._tried: list[object] | None = None
        self._unchecked = False
        self._frozen()

    @cached_property
    def _trial_samples(self) -> Array:
        """The numbers of the samples for trials: the two most extreme, and an even spread."""
        x = self._x
        extremes = [np.unravel_index(at, x.shape)[0] for at in (x.argmax(), x.argmin())]
        spread = np.linspace(0, len(x) - 1, _TRIAL_SAMPLES).astype(np.intp)
        return np.array([*dict.fromkeys([*extremes, *spread])][: _TRIAL_BYTES // x[:1].nbytes + 2])

    @property
    def pairs_last(self) -> bool:
        batch_norm = nn.modules.batchnorm._BatchNorm
        return any(isinstance(m, batch_norm) and m.training for m in self._model.modules())

    def check_targets(self, y: Array) -> None:
        floats = torch_type(next(self._model.parameters()).dtype)
        check_unrounded(largest_integer(y), floats, "target array")

    def describe_step(self, number: int, mixes: bool) -> Step:
        model = self._model
        step = Step(
            number=number,
            frozen=self._frozen(),
            evaluating=[n for n, module in enumerate(model.modules()) if not module.training],
            settings=encode_params({"modules": settings_of(model)}),
            pair_last=self.pairs_last,
        )
        if layout(model) != self.layout:
            raise InputError("the model's parameters or buffers have changed; open a new trainer")
        if make_up(model) != self._tried:
            samples = for_wire(self._x[self._trial_samples])
            if mixes and samples.dtype.kind != "f":
                samples = samples.astype(np.float64)
            trials = describe_trials(model, self._forward, samples)
            step.trial, self._unchecked = encode_params(trials), not trials["trials"]
        return step

    def accept(self, gradient: Array, samples: Array) -> float:
        """Add a step's gradient to `.grad`, and return its loss."""
        trainable = [parameter for parameter in self._model.parameters() if parameter.requires_grad]
        sizes = [parameter.numel() for parameter in trainable]
        *gradients, loss = torch.from_numpy(gradient).split([*sizes, 1])
        for parameter, flat in zip(trainable, gradients, strict=True):
            own = flat.view(parameter.shape).to(parameter.device, parameter.dtype)
            if parameter.grad is None:
                parameter.grad = torch.empty_like(parameter).copy_(own)
            else:
                parameter.grad += own
        # Running statistics must describe raw samples, which only the client sees.
        if any(m.training and [*m.buffers(recurse=False)] for m in self._model.modules()):
            with torch.no_grad():
                self._forward(for_wire(self._x[samples.ravel()]))
        self._tried = make_up(self._model)
        if self._unchecked:
            self._unchecked = False
            message = "the model cannot be compared with the workers', as it does not repeat itself"
            warnings.warn(message, RuntimeWarning, stacklevel=3)
        return float(loss)

    def _frozen(self) -> list[int]:
        parameters = list(self._model.parameters())
        frozen = [n for n, parameter in enumerate(parameters) if not parameter.requires_grad]
        if len(frozen) == len(parameters):
            raise InputError("the model has no parameter that requires a gradient")
        return frozen
