"""Making sure that the workers' model computes what the client's does.

Plain settings, such as a dropout rate, are sent with each step and taken over. For all else the
two models are tried on a few samples, at the start and whenever the client's has been edited.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import torch
from torch import nn

from bacc_common.batch.arrays import Array, relative_error
from bacc_common.errors import InputError

_SAME = "; build both from the same factory and params, and make the same edits there"
_MODES = ("evaluating", "as it is")
_PLAIN = (bool, int, float, str, type(None))
_BOOKKEEPING = {*vars(nn.Module())}
_HOOKS = [name for name in _BOOKKEEPING if name.endswith("_hooks") and "state_dict" not in name]

Forward = Callable[[Array], Any]


def settings_of(model: nn.Module) -> list[tuple[str, dict[str, Any]]]:
    return [
        (_kind(module), {name: value for name, value in _own(module) if _is_setting(name, value)})
        for module in model.modules()
    ]


def take_over(model: nn.Module, settings: Sequence[tuple[str, Mapping[str, Any]]]) -> None:
    modules = [*model.named_modules()]
    if len(modules) != len(settings):
        raise InputError(
            f"the client's model has {len(settings)} modules, "
            f"and the workers' {len(modules)}{_SAME}"
        )
    for (place, module), (kind, values) in zip(modules, settings, strict=True):
        if kind != _kind(module):
            raise InputError(
                f"at {place!r} the client's model has {kind:.80}, "
                f"and the workers' {_kind(module)}{_SAME}"
            )
        vars(module).update(values)


def make_up(model: nn.Module) -> list[Any]:
    """Return a fingerprint that changes when the model is edited in a way settings cannot carry.

    That covers its modules, hooks, callables and plain tensors.
    """
    parts: list[Any] = [[*(p._backward_hooks or ())] for p in model.parameters()]
    for module in model.modules():
        parts += [type(module), module.training, *([*getattr(module, hooks)] for hooks in _HOOKS)]
        for name, value in _own(module):
            if isinstance(value, torch.Tensor):
                parts.append((name, id(value), value._version))
            elif not _is_setting(name, value):
                parts.append((name, repr(value)[:1000] if isinstance(value, dict) else id(value)))
    return parts


def describe_trials(model: nn.Module, forward: Forward, samples: Array) -> dict[str, Any]:
    """Try the model on `samples` in each mode that is repeatable, for workers to compare with."""
    trials = {}
    for mode in _MODES:
        with suppress(Exception):  # if it always fails, the step will say why
            first, second = (_try_out(model, forward, samples, mode) for _ in range(2))
            if not _difference(first, second):
                trials[mode] = first
    return {"samples": samples, "trials": trials, "draws": _draws(model)}


def check_alike(model: nn.Module, forward: Forward, theirs: Mapping[str, Any]) -> None:
    for mode, trial in theirs["trials"].items():
        if mode == "as it is" and (not theirs["draws"] or theirs["draws"] != _draws(model)):
            continue  # the two machines would draw other dropout masks
        if what := _difference(trial, _try_out(model, forward, theirs["samples"], mode)):
            raise InputError(
                f"with the same weights and samples, the workers' model gives other {what} than "
                f"the client's{_SAME}"
            )


def _try_out(model: nn.Module, forward: Forward, samples: Array, mode: str) -> dict[str, Any]:
    """Run the model on `samples`, and return its outputs and the norm of each gradient."""
    parameters = [parameter for parameter in model.parameters() if parameter.requires_grad]
    with _undone(model), torch.random.fork_rng(devices=()), torch.enable_grad():
        if mode == "evaluating":
            for module in model.modules():
                module.training = False
        torch.default_generator.manual_seed(0)
        outputs = forward(samples.copy()).reshape(-1)
        weights = torch.arange(len(outputs), device=outputs.device).cos().to(outputs.dtype)
        gradients = torch.autograd.grad(outputs @ weights, parameters, materialize_grads=True)
    return {
        "outputs": outputs.detach()[:: -(-len(outputs) // 1024)].cpu().double().numpy(),
        "gradients": np.array([float(g.to_dense().double().norm()) for g in gradients]),
        # Accelerators and narrow types round far more.
        "tolerance": 3e-4 if outputs.is_cpu and outputs.element_size() >= 4 else 3e-2,
    }


@contextmanager
def _undone(model: nn.Module) -> Iterator[None]:
    """Restore the model's modes, settings and buffers when the `with` block ends."""
    settings, modes = settings_of(model), [module.training for module in model.modules()]
    buffers = [buffer.clone() for buffer in model.buffers()]
    try:
        yield
    finally:
        take_over(model, settings)
        for module, training in zip(model.modules(), modes, strict=True):
            module.training = training
        for buffer, before in zip(model.buffers(), buffers, strict=False):
            buffer.data.copy_(before)


def _draws(model: nn.Module) -> list[float]:
    """Return a fingerprint of this machine's random generator, or nothing for an accelerator."""
    if not all(parameter.is_cpu for parameter in model.parameters()):
        return []
    with torch.random.fork_rng(devices=()):
        torch.default_generator.manual_seed(0)
        return torch.cat([nn.functional.dropout(torch.ones(64)), torch.randn(64)]).tolist()


def _difference(theirs: Mapping[str, Any], ours: Mapping[str, Any]) -> str | None:
    tolerance = max(theirs["tolerance"], ours["tolerance"])
    for what in "outputs", "gradients":
        alike = theirs[what].shape == ours[what].shape
        if not (alike and relative_error(ours[what], theirs[what]) <= tolerance):
            return what
    return None


def _kind(module: nn.Module) -> str:
    """Name a module's class for comparison, unless it is a user's class.

    A user's class may go by another name on the workers, but PyTorch's classes do not.
    """
    kind = type(module)
    return f"a {kind.__name__}" if kind.__module__.startswith("torch.nn.") else "a custom module"


def _own(module: nn.Module) -> list[tuple[str, Any]]:
    return [(name, value) for name, value in vars(module).items() if name not in _BOOKKEEPING]


def _is_setting(name: str, value: Any) -> bool:
    """Return whether an attribute is a plain setting to send to the workers.

    Devices are not, since each machine decides where its model runs.
    """
    parts = value if type(value) in (tuple, list) and len(value) <= 64 else [value]
    return "device" not in name and all(
        type(part) in _PLAIN or isinstance(part, np.number) for part in parts
    )
