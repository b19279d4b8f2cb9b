"""What counts as a usable input or reply."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bacc_common.errors import FunctionError, InputError

Array = NDArray[Any]
_FLOATS = {np.dtype(np.float32), np.dtype(np.float64)}


def float_type(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """The type that values of `dtype` are mixed in: float32 for narrow floats, else float64."""
    return np.dtype(np.float32 if dtype.kind == "f" and dtype.itemsize <= 4 else np.float64)


def check_batch(x: Array, what: str = "input") -> None:
    """Check all about a batch that needs no look at its values."""
    if x.dtype.kind not in "biuf":
        raise InputError(f"the {what} must hold real numbers, but its type is {x.dtype}")
    if x.ndim == 0:
        raise InputError(f"the {what} is a single number; pass a batch of items, such as [{x}]")
    if x.size == 0:
        raise InputError(f"the {what} is empty: its shape is {x.shape}")


def as_items(x: Array, what: str = "input") -> Array:
    """Check a batch and return it as contiguous, native floats, copying only if it must."""
    check_batch(x, what)
    items = np.ascontiguousarray(x, float_type(x.dtype))
    if (bad := first_non_finite(items)) is not None:
        kind = "NaN" if np.isnan(items[bad]).any() else "infinity"
        raise InputError(
            f"item {bad} of the {what} holds {kind}, which coding would spread "
            "to other items; remove or replace it"
        )
    return items


def as_reply(reply: Array, items: int) -> Array:
    """Check the form of what a function returned for `items` items, and return it as floats."""
    if reply.ndim == 0 or len(reply) != items or reply.size == 0:
        raise FunctionError(
            f"the function returned shape {reply.shape} for {items} items; "
            "it must return one result for each item, along the first axis"
        )
    if reply.dtype in _FLOATS:
        return np.ascontiguousarray(reply)
    if reply.dtype.kind in "biuSU":
        raise FunctionError(
            f"the function returned {reply.dtype} values, which look like class labels and cannot "
            "be interpolated; return floating-point scores and take the argmax of the result"
        )
    if reply.dtype.kind != "f":
        raise FunctionError(f"the function returned {reply.dtype} values instead of real numbers")
    return np.ascontiguousarray(reply, float_type(reply.dtype))


def first_non_finite(batch: Array) -> int | None:
    """The number of the first item that holds NaN or infinity."""
    if math.isfinite(np.vdot(batch, batch)):  # one BLAS pass settles the usual case
        return None
    rows = batch.reshape(len(batch), -1)
    bad = ~(np.isfinite(rows.min(axis=1)) & np.isfinite(rows.max(axis=1)))
    return int(bad.argmax()) if bad.any() else None


def norm(values: Array) -> float:
    """The L2 norm of all entries, also where their squares would overflow or vanish."""
    squares = float(np.vdot(values, values))
    if 1e-30 < squares < math.inf:
        return math.sqrt(squares)
    peak = float(np.abs(values).max())
    return peak * float(np.linalg.norm(values / peak)) if 0 < peak < math.inf else peak


def relative_error(values: Array, truth: Array) -> float:
    """‖values − truth‖₂ / ‖truth‖₂. Infinite if a value is missing."""
    error, size = norm(values - truth), norm(truth)
    if error == 0:
        return 0.0
    return error / size if size > 0 and math.isfinite(error) else math.inf
