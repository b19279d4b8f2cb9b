"""Calling a user's function on a batch, whether it speaks NumPy, pandas, PyTorch or ONNX."""

import importlib
import inspect
import sys
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import partial
from typing import Any

import numpy as np

from bacc_common.batch.arrays import as_floats
from bacc_common.batch.batching_rules import NO_RULES
from bacc_common.batch.conversion import snapshot
from bacc_common.batch.dataframes import as_frames, numbers_of
from bacc_common.batch.fields import (
    Fields,
    bare_or_dict,
    check_inputs,
    copied,
    count_items,
    each,
    fields_of,
    is_empty,
    is_unmixable,
    native,
    taken,
)
from bacc_common.batch.info import AS_SENT, BatchInfo
from bacc_common.batch.lists import pack_list
from bacc_common.batch.packing import pack_input, tensor_types, unpack
from bacc_common.batch.values import as_torch_tensor
from bacc_common.errors import FunctionError, InputError, UnknownFunctionError, describe
from bacc_worker.functions.builtins import AFFINE, FUNCTIONS, identity
from bacc_worker.functions.conversions import call_plain
from bacc_worker.functions.declaring import CallSettings, settings_of, undeclared
from bacc_worker.functions.hugging_face import is_pipeline, run_pipeline
from bacc_worker.functions.independence import IndependenceCheck
from bacc_worker.functions.onnx_files import OnnxFile, onnx_file
from bacc_worker.functions.onnx_models import OnnxModel
from bacc_worker.functions.outputs import USE_A_DICT, as_batch, has_square_list
from bacc_worker.functions.overlap import OverlapGuard
from bacc_worker.functions.pieces import in_pieces
from bacc_worker.functions.refusals import Refusal
from bacc_worker.functions.torch_graphs import as_module, fixed_batch_size, is_module
from bacc_worker.functions.torch_modules import ModuleCaller, evaluating

Params = Mapping[str, Any]

_Compute = Callable[[Fields, int | None], Fields]
"""A function that makes one call, and expects a number of results, or with None any number."""


class Function:
    """A user's function, wrapped so that it maps a batch to a checked batch of results.

    The `target` is a callable, a built-in function's name or an ONNX file, and whatever it raises
    becomes a `FunctionError`. `defaults` stand in for the settings that it does not state with
    `bacc.function`. Each single call of the user's code runs inside the context manager `timer`.
    """

    def __init__(
        self,
        target: Callable[..., Any] | str | OnnxFile,
        defaults: CallSettings | None = None,
        timer: AbstractContextManager[object] | None = None,
    ) -> None:
        self.settings = settings = settings_of(target).over(defaults or CallSettings())
        self._timer = timer or nullcontext()
        self._target = target = _resolved(target)
        self._guard, self._independence = OverlapGuard(target), IndependenceCheck()
        self.is_affine = any(target is known for known in AFFINE)
        self._is_built_in = any(target is known for known in FUNCTIONS.values())
        self._module = ModuleCaller(target) if is_module(target) else None
        self._fixed_size = fixed_batch_size(target)
        self._onnx = target if isinstance(target, OnnxModel) else None
        self._is_pipeline = is_pipeline(target)
        self.signature = self._onnx.signature if self._onnx else None
        own = self._onnx.rules if self._onnx else NO_RULES
        self.rules = own._replace(
            whole=own.whole if settings.split is None else not settings.split,
            frame=own.frame or bool(settings.frame),
            independent=bool(settings.split or settings.max_batch or self._is_built_in),
        )
        is_model = self._module is not None or self._onnx is not None
        is_numeric = is_model or (self._is_built_in and target is not identity)
        self._takes_arrays = is_numeric and not self.rules.frame
        """Whether the function cannot take a DataFrame, and gets one of numbers as an array."""

    def __call__(self, batch: Fields, params: Params, info: BatchInfo = AS_SENT) -> Fields:
        """Call the function on a batch, safely from any thread.

        The arguments stay as they are, and no other call can touch the reply.
        """

        def compute(piece: Fields, items: int | None) -> Fields:
            def invoke(given: Fields) -> Any:
                return self._invoke(given, items, snapshot(dict(params)), info)

            convert = partial(as_batch, given=piece, items=items, info=info)
            return self._guard.call(piece, invoke, convert)

        whole = partial(self._compute, info=info, at_once=compute, on_copy=compute)
        return self._independence.checking(whole, batch, info.check)

    def in_place(
        self,
        batch: Fields,
        params: Params,
        info: BatchInfo = AS_SENT,
        after_piece: Callable[[], None] = lambda: None,
    ) -> Fields:
        """Call the function without copying the batch or the reply, where one call is enough.

        The call may overwrite `batch`, and the next call may overwrite the reply. If the batch is
        computed in pieces, `after_piece` can stop that by raising.
        """
        if self._independence.is_due(info.check):
            return self(batch, params, info)

        def compute(piece: Fields, items: int | None, params: Params = params) -> Fields:
            return as_batch(self._invoke(piece, items, params, info), piece, items, info)

        def on_copy(piece: Fields, items: int | None) -> Fields:
            return compute(copied(piece), items, snapshot(dict(params)))

        return self._compute(batch, info, compute, on_copy, after_piece)

    def warm_up(self) -> tuple[Fields, Fields]:
        """Compute the `warmup` batch as an `auto` job would, and return it with the reply."""
        x = pack_input(self.settings.warmup)
        batch, constants, is_whole = self.rules.separate(copied(each(native, x)))
        if not is_whole:
            check_inputs(batch)
        info = BatchInfo(tensor_types=tensor_types(self.settings.warmup), whole=is_whole)
        return self._as_taken(x), self.in_place(batch, constants, info)

    def _compute(
        self,
        batch: Fields,
        info: BatchInfo,
        at_once: _Compute,
        on_copy: _Compute,
        after_piece: Callable[[], None] = lambda: None,
    ) -> Fields:
        """Compute a batch in one call, or in pieces if the function cannot take it at once.

        `on_copy` makes a call that leaves its arguments intact for the next.
        """
        is_whole_model = info.whole and self._onnx is not None and not info.check
        if self.rules.whole or is_whole_model or not (items := count_items(batch)):
            return self._compute_whole(batch, at_once)
        size, padded = self._fixed_size or self.settings.max_batch, bool(self._fixed_size)

        def one_call(piece: Fields, compute: _Compute) -> Fields:
            count = count_items(piece)
            return _alone(piece, on_copy) if count == 1 and size != 1 else compute(piece, count)

        def compute_piece(piece: Fields) -> Fields:
            reply = one_call(piece, on_copy)
            after_piece()
            return reply

        if size and (items > size or padded):
            return in_pieces(batch, size, compute_piece, padded=padded)
        return one_call(batch, at_once)

    def _compute_whole(self, batch: Fields, at_once: _Compute) -> Fields:
        """Make one call on a request that may not be cut, or that has no items to cut."""
        if is_empty(batch):
            with suppress(FunctionError):  # many functions cannot do without items
                if is_empty(reply := at_once(batch, None)) or self.rules.whole:
                    return reply
            return {"": pack_list([], "result") if is_unmixable(batch) else np.empty(0)}
        items = next((len(own) for own in batch.values() if own.ndim), 0)
        if items > (limit := self.settings.max_batch or items):
            raise InputError(
                f"the request has {items} items, and the function has max_batch={limit}; it needs "
                "each request whole, so send smaller ones"
            )
        return at_once(batch, None)

    def _as_taken(self, batch: Fields) -> Fields:
        return each(numbers_of, batch) if self._takes_arrays else batch

    @np.errstate(all="ignore")  # warnings add nothing: a reply that is not finite is reported
    def _invoke(self, batch: Fields, items: int | None, params: Params, info: BatchInfo) -> Any:
        returned = self._call(batch := self._as_taken(batch), items is None, params, info)
        if items and type(returned) is not np.ndarray and has_square_list(returned, items):
            # That may be a row for each item or for each output. Another size of batch tells which.
            rows = [0, 1] if items > 2 else [0] if self.settings.max_batch == 2 else [0, 1, 0]
            returned = snapshot(returned)
            again = fields_of(self._call(taken(batch, rows), False, params, info))
            if any(isinstance(own, list) and len(own) != len(rows) for own in again.values()):
                raise FunctionError(f"the function returned a list of outputs; {USE_A_DICT}")
        return returned

    def _call(self, batch: Fields, is_whole: bool, params: Params, info: BatchInfo) -> Any:
        is_model = self._onnx or self._module or self._is_pipeline
        if not is_model and (info.as_floats or (self._is_built_in and self._takes_arrays)):
            batch = each(_floats, batch)
        is_plain = not (is_model or self._is_built_in or self.settings.frame)
        if is_plain and info.tensor_types and "torch" not in sys.modules:
            with suppress(ImportError):  # before the timer starts, as it takes seconds
                importlib.import_module("torch")
        x = unpack(batch, as_torch_tensor)
        with _as_function_error(), self._timer:
            if is_plain:
                return call_plain(self._target, x, params, info.tensor_types)
            if self._onnx is not None:
                return self._onnx.run(x, params, info.largest, is_whole)
            if self.settings.frame:
                x = as_frames(x)
            if self._module is not None:
                with evaluating(self._target):
                    return self._module(x, params, info)
            if self._is_pipeline:
                return run_pipeline(self._target, x, params, bool(info.largest))
            return self._target(bare_or_dict(x), **params)


def _alone(item: Fields, compute: _Compute) -> Fields:
    """Compute a single item, and if that fails, a batch that has the item twice.

    A cut can leave any item alone, and a function that calls `squeeze()` then loses its batch axis.
    """
    try:
        return compute(item, 1)
    except FunctionError:
        with suppress(FunctionError):
            return taken(compute(taken(item, [0, 0]), 2), [0])
        raise


def _floats(column: Any) -> Any:
    is_other = type(column) is np.ndarray and column.dtype.char not in "fd" and column.size
    return as_floats(column) if is_other and column.ndim else column


def _resolved(target: Any) -> Callable[..., Any]:
    """Return the callable behind a declaration, a name, a file or an exported program."""
    # A decorated function stays wrapped, because only the wrapper can be pickled by its name.
    if not inspect.isfunction(inner := undeclared(target)):
        target = inner
    if file := target if isinstance(target, OnnxFile) else onnx_file(target):
        return OnnxModel(file)
    if isinstance(target, str):
        if target not in FUNCTIONS:
            known = ", ".join(sorted(FUNCTIONS))
            raise UnknownFunctionError(f"unknown function {target!r}; built in are: {known}")
        return FUNCTIONS[target]
    if not callable(target):
        raise InputError(f"a function must be callable, but this is {target!r:.80}")
    resolved: Callable[..., Any] = as_module(target)
    return resolved


@contextmanager
def _as_function_error() -> Iterator[None]:
    try:
        yield
    except Refusal as refusal:
        raise FunctionError(str(refusal)) from refusal.__cause__
    except BaseException as error:
        is_main_thread = threading.current_thread() is threading.main_thread()
        if isinstance(error, KeyboardInterrupt) and is_main_thread:  # which can be a real Ctrl-C
            raise
        raise FunctionError(f"the function raised {describe(error)}") from error
