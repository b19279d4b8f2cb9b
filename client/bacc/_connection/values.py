"""Conversions from users' inputs to batches, and from results back to the inputs' types."""

import importlib.util
import sys
import time
from collections.abc import Iterator, Mapping, Set
from dataclasses import replace
from typing import Any

import numpy as np

from bacc_common.batch.arrays import Array, check_batch, check_unrounded
from bacc_common.batch.conversion import is_tensor, to_numpy
from bacc_common.batch.dataframes import is_frame
from bacc_common.batch.fields import (
    Fields,
    bare_or_dict,
    called,
    check_names,
    check_same_items,
    fields_of,
)
from bacc_common.batch.info import AS_TORCH
from bacc_common.batch.lists import unpack_list
from bacc_common.batch.packed import PackedList
from bacc_common.batch.result import Result
from bacc_common.batch.values import as_torch_tensor
from bacc_common.errors import InputError
from bacc_proto.dataset_pb2 import Columns


def as_batch(x: Any, what: str = "input", *, may_be_empty: bool = False) -> Array:
    """Convert an input to an array of numbers with at least one item, for datasets and training."""
    sparse = sys.modules.get("scipy.sparse")
    if (sparse and sparse.issparse(x)) or (is_tensor(x) and "sparse" in str(x.layout)):
        raise InputError(f"the {what} is sparse, which is not supported; make it a dense array")
    try:
        batch = to_numpy(x)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"the {what} is not an array of equally shaped items: {error}") from None
    if is_frame(x) and batch.dtype.kind == "f":  # which its columns of integers have become
        integers = x.select_dtypes("integer").to_numpy()
        check_unrounded(int(np.abs(integers).max(initial=0)), batch.dtype.name, what)
    if may_be_empty and batch.ndim and not len(batch):
        if batch.ndim == 1 and not hasattr(x, "dtype"):
            raise InputError(
                f"the {what} is empty, and has no shape; use np.empty((0, ...), dtype)"
            )
        check_batch(np.broadcast_to(np.zeros((), batch.dtype), (1, *batch.shape[1:])), what)
    else:
        check_batch(batch, what)
    return batch


def as_arrays(x: Any, *, may_be_empty: bool = False) -> Fields:
    """Convert an input, or each input in a dict, with `as_batch`."""
    if isinstance(x, Mapping):
        check_names(x, "input")
    fields = {
        name: as_batch(own, called("input", name), may_be_empty=may_be_empty)
        for name, own in fields_of(x).items()
    }
    check_same_items(fields)
    return fields


def as_rows(rows: Any) -> Array:
    """Convert row numbers of any shape, or a mask of all rows."""
    try:
        numbers = to_numpy([*rows] if isinstance(rows, Set | Iterator) else rows)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"rows must be row numbers: {error}") from None
    if numbers.size and numbers.dtype.kind not in "biu":
        raise InputError(f"rows must be integers, not {numbers.dtype}")
    if numbers.dtype.kind == "b" and numbers.ndim != 1:
        raise InputError(f"a mask of rows must be a vector, not of shape {numbers.shape}")
    return numbers if numbers.dtype.kind in "biu" else numbers.astype(np.int64)


def columns_of(x: Any) -> dict[str, Columns]:
    """Return the names of the columns of each input that is a DataFrame."""
    frames = {name: own for name, own in fields_of(x).items() if is_frame(own)}
    return {name: Columns(names=map(str, frame.columns)) for name, frame in frames.items()}


def deliver(result: Result, x: Any, numeric_input: bool, began: float) -> Result:
    """Prepare a result for its caller: values of the input's kind, and latency from the call."""
    tensor = next(filter(is_tensor, fields_of(x).values()), None)

    def delivered(column: Any, torch_type: str) -> Any:
        if isinstance(column, PackedList):
            entries = unpack_list(column, _tensor_or_array)
            # Labels for numbers are an array, even where NumPy's text type would spoil them.
            is_labels = numeric_input and column.kind == "TEXT"
            return np.array(entries, object) if is_labels else entries
        if tensor is None or column.dtype.kind == "U":
            return column
        return as_torch_tensor(column, torch_type).to(tensor.device)

    values = {}
    for label, column in result.values.items():
        name, _, torch_type = (label, "", "") if tensor is None else label.partition(AS_TORCH)
        values[name] = delivered(column, torch_type)
    return replace(result, values=bare_or_dict(values), latency=time.monotonic() - began)


def _tensor_or_array(array: Array, kind: str) -> Any:
    """Rebuild a torch tensor if PyTorch is installed."""
    return as_torch_tensor(array, kind) if importlib.util.find_spec("torch") else array
