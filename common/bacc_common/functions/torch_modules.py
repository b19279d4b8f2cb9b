"""Calling a PyTorch module: in the right mode, and with tensors of the right type."""

import re
import sys
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from bacc_common.data.arrays import Array, holds_integers
from bacc_common.data.batch import Batch, batch_of, called, fields_of
from bacc_common.errors import describe

_WANTS_INTEGERS = re.compile(r"\b(long|int|int32|int64|integers?|integral|indices|bool)\b", re.I)

_modes: dict[int, tuple[int, list[Any]]] = {}
_modes_lock = threading.Lock()


class Refusal(Exception):
    """Our own objection to a call, as opposed to whatever the function raises."""


class ModuleCaller:
    """Hands a module tensors of its own device and floating-point type.

    Integers become such floats too, unless that would round them, or the module has an embedding
    or rejects floats. Then it gets int64 tensors, if the batch still holds the integers themselves.
    """

    def __init__(self, module: Any) -> None:
        self._module = module
        nn = sys.modules["torch"].nn
        self._wants_integers = any(
            isinstance(part, nn.Embedding | nn.EmbeddingBag) for part in module.modules()
        )

    def __call__(self, batch: Batch, params: Mapping[str, Any], largest: Mapping[str, int]) -> Any:
        fields: dict[str, Array] = fields_of(batch)
        weight = next((p for p in self._module.parameters() if p.is_floating_point()), None)
        floats = "float64" if weight is None else str(weight.dtype).removeprefix("torch.")
        integers = {name for name, array in fields.items() if array.dtype.kind != "f"}
        rounded = {name for name, size in largest.items() if not holds_integers(floats, size)}

        def run(kept: set[str]) -> Any:
            tensors = {name: _tensor(x, weight, name in kept) for name, x in fields.items()}
            return self._module(batch_of(tensors), **params)

        def refusal(name: str, more: str) -> Refusal:
            return Refusal(
                f"the {called('input', name)} holds integers as large as {largest[name]}, which "
                f"the model's {floats} would round{more}; convert them to floats yourself if that "
                "is all right"
            )

        if rounded - integers:
            raise refusal(min(rounded - integers), "")
        first, second = (integers, rounded) if self._wants_integers else (rounded, integers)
        try:
            try:
                return run(first)
            except (RuntimeError, TypeError, IndexError) as error:
                if first == second or not _WANTS_INTEGERS.search(str(error)):
                    raise
            outputs = run(second)
            self._wants_integers = second is integers
        except (RuntimeError, TypeError, IndexError) as error:
            if rounded:
                more = f", and given the integers it raised {describe(error)}"
                raise refusal(min(rounded), more) from error
            if largest and not integers and _WANTS_INTEGERS.search(str(error)):
                raise Refusal(
                    f"the model raised {describe(error)}; it gets integers only where nothing is "
                    "mixed or filled, so use the scheme uncoded or replication"
                ) from error
            raise
        return outputs


def _tensor(array: Array, weight: Any, integers: bool) -> Any:
    if integers and array.dtype.kind != "b" and array.max() <= np.iinfo(np.int64).max:
        array = array.astype(np.int64)
    elif not integers and array.dtype.kind != "f":
        array = array.astype(np.float64)
    tensor = sys.modules["torch"].from_numpy(array)
    if weight is None:
        return tensor
    return tensor.to(weight.device, None if integers else weight.dtype)


@contextmanager
def evaluating(model: Any) -> Iterator[None]:
    """No gradients, and evaluation mode until the last thread that uses the model is done."""
    with _modes_lock:
        users, training = _modes.get(id(model)) or (0, [m for m in model.modules() if m.training])
        _modes[id(model)] = users + 1, training
        model.eval()
    try:
        with sys.modules["torch"].no_grad():
            yield
    finally:
        with _modes_lock:
            users, training = _modes.pop(id(model))
            if users > 1:
                _modes[id(model)] = users - 1, training
            else:
                for module in training:
                    module.training = True
