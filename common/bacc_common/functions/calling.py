"""Calling a user's function on a share, whether it speaks NumPy or PyTorch."""

import sys
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from bacc_common.data.arrays import Array, as_reply
from bacc_common.data.conversion import to_numpy
from bacc_common.errors import FunctionError, InputError, UnknownFunctionError, describe
from bacc_common.functions.builtins import FUNCTIONS

_modes: dict[int, tuple[int, list[Any]]] = {}
_modes_lock = threading.Lock()


class Function:
    """A callable, or the name of a built-in one, whose every failure is a `FunctionError`."""

    def __init__(self, target: Callable[..., Any] | str) -> None:
        if isinstance(target, str):
            if target not in FUNCTIONS:
                known = ", ".join(sorted(FUNCTIONS))
                raise UnknownFunctionError(f"unknown function {target!r}; built in are: {known}")
            target = FUNCTIONS[target]
        if not callable(target):
            raise InputError(f"a function must be callable, but this is {target!r:.80}")
        self._target = target
        torch = sys.modules.get("torch")
        self._wants_tensors: bool | None = None
        """None until a call has shown it."""
        if torch is not None and isinstance(target, torch.nn.Module):
            self._wants_tensors = True

    @np.errstate(all="ignore")  # warnings add nothing: a reply that is not finite is reported
    def __call__(self, share: Array, params: Mapping[str, Any]) -> Array:
        try:
            reply = to_numpy(self._call(share, params))
        except (Exception, SystemExit) as error:
            raise FunctionError(f"the function raised {describe(error)}") from error
        return as_reply(reply, len(share))

    def _call(self, share: Array, params: Mapping[str, Any]) -> Any:
        if self._wants_tensors:
            return self._call_with_tensor(share, params)
        if self._wants_tensors is False or "torch" not in sys.modules:
            return self._target(share, **params)
        try:
            # On a copy, because it may write to the array before it rejects it.
            reply, self._wants_tensors = self._target(share.copy(), **params), False
        except (TypeError, AttributeError) as error:
            # How a plain function that wraps a model or uses torch's operators rejects an array.
            if "ndarray" not in str(error) and "Tensor" not in str(error):
                raise
            reply, self._wants_tensors = self._call_with_tensor(share, params), True
        return reply

    def _call_with_tensor(self, share: Array, params: Mapping[str, Any]) -> Any:
        import torch

        target, batch = self._target, torch.from_numpy(share)
        if not isinstance(target, torch.nn.Module):
            return target(batch, **params)
        weight = next((p for p in target.parameters() if p.is_floating_point()), batch)
        with _evaluating(target), torch.no_grad():
            return target(batch.to(weight.device, weight.dtype), **params)


@contextmanager
def _evaluating(model: Any) -> Iterator[None]:
    """Keep a model in evaluation mode until the last thread that uses it is done."""
    with _modes_lock:
        users, training = _modes.get(id(model)) or (0, [m for m in model.modules() if m.training])
        _modes[id(model)] = users + 1, training
        model.eval()
    try:
        yield
    finally:
        with _modes_lock:
            users, training = _modes.pop(id(model))
            if users > 1:
                _modes[id(model)] = users - 1, training
            else:
                for module in training:
                    module.training = True
