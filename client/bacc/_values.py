"""From what users pass to arrays, and back."""

import sys
import time
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from bacc_common.data.arrays import Array, check_batch
from bacc_common.data.batch import Batch, called, check_names, check_same_items, each
from bacc_common.data.conversion import is_tensor, to_numpy
from bacc_common.errors import InputError
from bacc_common.job.result import Result


def as_batch(x: Any, what: str = "input") -> Array:
    try:
        batch = to_numpy(x)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"the {what} is not an array of equally shaped items: {error}") from None
    check_batch(batch, what)
    return batch


def as_input(x: Any) -> Batch:
    """What a job takes: one array, or a dict of them."""
    if not isinstance(x, Mapping):
        return as_batch(x)
    check_names(x, "input")
    fields = {name: as_batch(array, called("input", name)) for name, array in x.items()}
    check_same_items(fields)
    return fields


def deliver(result: Result, x: Any, began: float) -> Result:
    """The result as its caller sees it: of the input's kind, and timed from the call."""
    values = result.values
    tensor = next(filter(is_tensor, x.values() if isinstance(x, Mapping) else [x]), None)
    if tensor is not None:
        values = each(partial(_as_tensor, device=tensor.device), values)
    return replace(result, values=values, latency=time.monotonic() - began)


def _as_tensor(array: Array, device: Any) -> Any:
    """Text has no tensor type, and stays an array."""
    return array if array.dtype.kind == "U" else sys.modules["torch"].from_numpy(array).to(device)
