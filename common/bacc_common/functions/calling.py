"""Calling a user's function on a batch, whether it speaks NumPy, PyTorch or ONNX."""

import inspect
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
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
from bacc_common.functions.declaring import CallSettings, settings_of, undeclared
from bacc_common.functions.onnx_files import OnnxFile, onnx_file
from bacc_common.functions.onnx_models import OnnxModel
from bacc_common.functions.overlap import OverlapGuard
from bacc_common.functions.pieces import in_pieces
from bacc_common.functions.torch_modules import ModuleCaller, Refusal, evaluating
from bacc_common.functions.warmup import as_given, as_numbers

Params = Mapping[str, Any]
Largest = Mapping[str, int]
"""For each input that the user gave as integers, their largest magnitude.

A plain function then gets floats. Integers that are not listed here reach it as they are.
"""

_USE_A_DICT = "for several outputs, return a dict of arrays such as {'mean': m, 'spread': s}"


class Function:
    """A callable, a built-in one's name or an ONNX file. What it raises is a `FunctionError`.

    `defaults` stand in for the settings that it does not state with `bacc.function`. Each single
    call of the user's code runs inside the context `timer`.
    """

    def __init__(
        self,
        target: Callable[..., Any] | str | OnnxFile,
        defaults: CallSettings | None = None,
        timer: AbstractContextManager[object] | None = None,
    ) -> None:
        self.settings = settings_of(target).over(defaults or CallSettings())
        self._timer = timer or nullcontext()
        # A decorated function stays wrapped, because only the wrapper can be pickled by its name.
        if not inspect.isfunction(inner := undeclared(target)):
            target = inner
        if file := target if isinstance(target, OnnxFile) else onnx_file(target):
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
        magnitudes = largest or self._magnitudes(batch)

        def invoke(given: Batch) -> Any:
            return self._invoke(given, _copied(dict(params)), magnitudes)

        def compute(piece: Batch) -> Batch:
            return self._guard.call(piece, invoke, partial(_as_batch, items=count_items(piece)))

        limit = self.settings.max_batch
        if limit is None or count_items(batch) <= limit:
            return compute(batch)
        return in_pieces(batch, limit, compute)

    def in_place(
        self,
        batch: Batch,
        params: Params,
        largest: Largest,
        after_piece: Callable[[], None] = lambda: None,
    ) -> Batch:
        """Call with no copies: `batch` may be overwritten, and so may the reply by the next call.

        If the batch is computed in pieces, `after_piece` can stop that by raising.
        """
        largest = largest or self._magnitudes(batch)
        items, limit = count_items(batch), self.settings.max_batch
        if limit is None or items <= limit:
            return _as_batch(self._invoke(batch, params, largest), items)

        def compute(piece: Batch) -> Batch:
            count = count_items(piece)
            reply = _as_batch(self._invoke(piece, _copied(dict(params)), largest), count)
            after_piece()
            return reply

        return in_pieces(batch, limit, compute)

    def warm_up(self) -> None:
        """Compute the batch that is stated as `warmup`."""
        if (batch := as_numbers(self.settings.warmup)) is not None:
            self.in_place(batch, {}, {})
            return
        with _as_function_error(), evaluating(self._target) if self._module else nullcontext():
            for piece in as_given(self.settings.warmup, self.settings.max_batch):
                self._target(piece)

    def _magnitudes(self, batch: Batch) -> Largest:
        """Those of the integers that may have to become floats, alike in every piece."""
        return largest_integers(fields_of(batch)) if self._module or self._needs_floats else {}

    @np.errstate(all="ignore")  # warnings add nothing: a reply that is not finite is reported
    def _invoke(self, batch: Batch, params: Params, largest: Largest) -> Any:
        if largest and not (self._module or self._onnx):
            for name, magnitude in largest.items():
                check_unrounded(magnitude, "float64", called("input", name))
            batch = each(lambda x: x if x.dtype.kind == "f" else x.astype(np.float64), batch)
        with _as_function_error():
            with self._timer:
                returned = self._call(batch, params, largest)
            if type(returned) is not np.ndarray and _has_square_list(returned, count_items(batch)):
                returned = _copied(returned)
                self._check_rows(batch, params, largest)
        return returned

    def _check_rows(self, batch: Batch, params: Params, largest: Largest) -> None:
        """Has a list a row for each item, or an output in each row? Another batch size tells."""
        rows = [0, 1]
        if count_items(batch) == 2:  # a single item is the last resort, because of squeeze()
            rows = [0] if self.settings.max_batch == 2 else [0, 1, 0]
        with self._timer:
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


@contextmanager
def _as_function_error() -> Iterator[None]:
    try:
        yield
    except Refusal as refusal:
        raise FunctionError(str(refusal)) from refusal.__cause__
    except BaseException as error:
        if isinstance(error, KeyboardInterrupt) and _in_main_thread():
            raise
        raise FunctionError(f"the function raised {describe(error)}") from error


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
