"""From what users pass to arrays, and back."""

import sys
import time
from dataclasses import replace
from typing import Any

from bacc_common.data.arrays import Array, check_batch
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


def deliver(result: Result, x: Any, began: float) -> Result:
    """The result as its caller sees it: of the input's kind, and timed from the call."""
    values = result.values
    if is_tensor(x):
        values = sys.modules["torch"].from_numpy(values).to(x.device)
    return replace(result, values=values, latency=time.monotonic() - began)
