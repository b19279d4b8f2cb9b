"""Conversions from users' inputs to batches, and from results back to the inputs' types."""

import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from bacc_common.data.arrays import Array, check_batch
from bacc_common.data.batch import (
    Fields,
    batch_of,
    called,
    check_names,
    check_same_items,
    fields_of,
)
from bacc_common.data.batch_info import AS_TORCH
from bacc_common.data.conversion import is_tensor, to_numpy
from bacc_common.data.lists import unpack_list
from bacc_common.data.packed import PackedList
from bacc_common.data.values import as_tensor_or_array, as_torch_tensor
from bacc_common.errors import InputError
from bacc_common.job.result import Result


def as_batch(x: Any, what: str = "input") -> Array:
    """Convert an input to an array of numbers with at least one item, for datasets and training."""
    try:
        batch = to_numpy(x)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"the {what} is not an array of equally shaped items: {error}") from None
    check_batch(batch, what)
    return batch


def as_arrays(x: Any) -> Fields:
    """Convert an input, or each input in a dict, with `as_batch`."""
    if not isinstance(x, Mapping):
        return {"": as_batch(x)}
    check_names(x, "input")
    fields = {name: as_batch(array, called("input", name)) for name, array in x.items()}
    check_same_items(fields)
    return fields


def deliver(result: Result, x: Any, numeric_input: bool, began: float) -> Result:
    """Prepare a result for its caller: values of the input's kind, and latency from the call."""
    tensor = next(filter(is_tensor, _columns(x)), None)

    def delivered(column: Any, torch_type: str) -> Any:
        if isinstance(column, PackedList):
            entries = unpack_list(column, as_tensor_or_array)
            # Labels for numbers are an array, even where NumPy's text type would spoil them.
            is_labels = numeric_input and column.kind == "TEXT"
            return np.array(entries, object) if is_labels else entries
        if tensor is None or column.dtype.kind == "U":
            return column
        return as_torch_tensor(column, torch_type).to(tensor.device)

    values = {}
    for label, column in fields_of(result.values).items():
        name, _, torch_type = (label, "", "") if tensor is None else label.partition(AS_TORCH)
        values[name] = delivered(column, torch_type)
    return replace(result, values=batch_of(values), latency=time.monotonic() - began)


def _columns(x: Any) -> Any:
    return x.values() if isinstance(x, Mapping) else [x]
