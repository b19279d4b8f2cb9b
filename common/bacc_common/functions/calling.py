"""Calling a user's function on a batch, whether it speaks NumPy, PyTorch or ONNX."""

import sys
import threading
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np

from bacc_common.data.arrays import Array, check_unrounded
from bacc_common.data.batch import (
    Batch,
    as_reply,
    called,
    check_names,
    count_items,
    each,
    fields_of,
    largest_integers,
)
from bacc_common.data.conversion import is_tensor, to_numpy
from bacc_common.errors import FunctionError, InputError, UnknownFunctionError, describe
from bacc_common.functions.builtins import AFFINE, FUNCTIONS, identity
from bacc_common.functions.onnx_files import onnx_file
from bacc_common.functions.onnx_models import OnnxModel
from bacc_common.functions.overlap import OverlapGuard
from bacc_common.functions.torch_modules import ModuleCaller, Refusal, evaluating

Params = Mapping[str, Any]
Largest = Mapping[str, int]
"""For each input that the user gave as integers, their largest magnitude.

A plain function then gets floats. Integers that are not listed here reach it as they are.
"""

_USE_A_DICT = "for several outputs, return a dict of arrays such as {'mean': m, 'spread': s}"


class Function:
    """A callable, a built-in one's name or an ONNX file. What it raises is a `FunctionError`."""

    def __init__(self, target: Callable[..., Any] | str) -> None:
        if file := onnx_file(target):
            target = OnnxModel(file)
        if isinstance(target, str):
            if target not in FUNCTIONS:
                known = ", ".join(sorted(FUNCTIONS))
                raise UnknownFunctionError(f"unknown function {target!r}; built in are: {known}")
            target = FUNCTIONS[target]
        if not callable(target):
            raise InputError(f"a function must be callable, but this is {target!r:.80}")
        self._target = target
        self._guard = OverlapGuard(target)
        self.is_affine = any(target is known for known in AFFINE)
        self._needs_floats = target is not identity and any(target is f for f in FUNCTIONS.values())
        torch = sys.modules.get("torch")
        is_module = torch is not None and isinstance(target, torch.nn.Module)
        self._module = ModuleCaller(target) if is_module else None
        self._onnx = target if isinstance(target, OnnxModel) else None
        self.signature = self._onnx.signature if self._onnx else None
        self._wants_tensors: bool | None = None
        """None until a call has shown it."""

    def __call__(self, batch: Batch, params: Params, largest: Largest | None = None) -> Batch:
        """Safe in any thread: the arguments stay as they are, and no call can touch the reply."""

        def invoke(given: Batch) -> Any:
            return self._invoke(given, _copied(dict(params)), largest or {})

        return self._guard.call(batch, invoke, partial(_as_batch, items=count_items(batch)))

    def in_place(self, batch: Batch, params: Params, largest: Largest) -> Batch:
        """With no copies: `batch` may be overwritten, and so may the reply by the next call."""
        items = count_items(batch)
        return _as_batch(self._invoke(batch, params, largest), items)

    @np.errstate(all="ignore")  # warnings add nothing: a reply that is not finite is reported
    def _invoke(self, batch: Batch, params: Params, largest: Largest) -> Any:
        if not largest and (self._module or self._needs_floats):
            largest = largest_integers(fields_of(batch))
        if largest and not (self._module or self._onnx):
            for name, magnitude in largest.items():
                check_unrounded(magnitude, "float64", called("input", name))
            batch = each(lambda x: x if x.dtype.kind == "f" else x.astype(np.float64), batch)
        try:
            returned = self._call(batch, params, largest)
            if type(returned) is not np.ndarray and _has_square_list(returned, count_items(batch)):
                returned = _copied(returned)
                self._check_rows(batch, params, largest)
        except Refusal as refusal:
            raise FunctionError(str(refusal)) from refusal.__cause__
        except BaseException as error:
            if isinstance(error, KeyboardInterrupt) and _in_main_thread():
                raise
            raise FunctionError(f"the function raised {describe(error)}") from error
        return returned

    def _check_rows(self, batch: Batch, params: Params, largest: Largest) -> None:
        """Has a list a row for each item, or an output in each row? Another batch size tells."""
        rows = [0, 1, 0] if count_items(batch) == 2 else [0, 1]
        returned = self._call(each(lambda array: array[rows], batch), params, largest)
        if any(isinstance(part, list) and len(part) != len(rows) for part in _outputs(returned)):
            raise Refusal(f"the function returned a list of outputs; {_USE_A_DICT}")

    def _call(self, batch: Batch, params: Params, largest: Largest) -> Any:
        if self._onnx is not None:
            if params:
                raise Refusal(f"an ONNX model takes no params, but got {', '.join(params):.200}")
            return self._onnx(batch, largest)
        if self._module is not None:
            with evaluating(self._target):
                return self._module(batch, params, largest)
        if self._wants_tensors:
            return self._target(each(sys.modules["torch"].from_numpy, batch), **params)
        if self._wants_tensors is False or "torch" not in sys.modules:
            return self._target(batch, **params)
        try:
            # On a copy, because it may write to the array before it rejects it.
            reply, self._wants_tensors = self._target(each(np.copy, batch), **params), False
        except (TypeError, AttributeError) as error:
            # How a plain function that wraps a model or uses torch's operators rejects an array.
            if "ndarray" not in str(error) and "Tensor" not in str(error):
                raise
            reply = self._target(each(sys.modules["torch"].from_numpy, batch), **params)
            self._wants_tensors = True
        return reply


def _in_main_thread() -> bool:
    """Only there can a KeyboardInterrupt be somebody's wish to stop."""
    return threading.current_thread() is threading.main_thread()


def _outputs(returned: Any) -> Iterable[Any]:
    return returned.values() if isinstance(returned, Mapping) else [returned]


def _has_square_list(returned: Any, items: int) -> bool:
    """Whether an output is a list with as many parts as there are items, and so is each part."""
    return items > 1 and any(
        isinstance(output, list) and [*map(_length, output)] == [items] * items
        for output in _outputs(returned)
    )


def _copied(value: Any) -> Any:
    """With containers and arrays of its own, as if it had crossed the network."""
    if type(value) is dict:
        return {key: _copied(entry) for key, entry in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(_copied, value))
    if isinstance(value, np.ndarray):
        return value.copy("K")
    return value.clone() if is_tensor(value) else value


def _length(part: Any) -> int | None:
    if isinstance(part, list | tuple):
        return len(part)
    return part.shape[0] if getattr(part, "ndim", 0) else None


def _as_batch(returned: Any, items: int) -> Batch:
    if type(returned) is np.ndarray and returned.dtype.kind == "f":
        return as_reply(returned, items)
    if isinstance(returned, Mapping):
        check_names(returned, "function's result", FunctionError)
        return as_reply({name: _as_array(part, items) for name, part in returned.items()}, items)
    return as_reply(_as_array(returned, items), items)


def _as_array(returned: Any, items: int) -> Array:
    if isinstance(returned, tuple | list) and len(returned) > 1:
        outputs = all(_length(part) == items for part in returned)
        if outputs and (isinstance(returned, tuple) or len(returned) != items):
            raise FunctionError(
                f"the function returned a {type(returned).__name__} of {len(returned)} arrays "
                f"with a row for each item; {_USE_A_DICT}"
            )
    try:
        return to_numpy(returned)
    except Exception as error:
        raise FunctionError(
            f"the function's result is not an array ({describe(error)}); {_USE_A_DICT}"
        ) from None
