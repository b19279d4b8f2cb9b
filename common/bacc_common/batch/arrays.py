"""Checking and converting numeric arrays, and measuring their norms and errors."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bacc_common.errors import InputError

Array = NDArray[Any]
_DIGITS = {"float64": 53, "float32": 24, "float16": 11, "bfloat16": 8}


def float_type(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """Return the type that `dtype` is coded in: float32 for narrow floats, else float64."""
    return np.dtype(np.float32 if dtype.kind == "f" and dtype.itemsize <= 4 else np.float64)


def check_numbers(x: Array, what: str) -> None:
    if x.dtype.kind not in "biuf":
        raise InputError(f"the {what} must hold real numbers, but its type is {x.dtype}")


def check_batch(x: Array, what: str = "input") -> None:
    """Check a numeric batch's type and shape, without looking at its values."""
    check_numbers(x, what)
    if x.ndim == 0:
        raise InputError(f"the {what} is a single number; pass a batch of items, such as [{x}]")
    if x.size == 0:
        raise InputError(f"the {what} is empty: its shape is {x.shape}")


def as_floats(x: Array, what: str = "input") -> Array:
    """Check a batch and return it as contiguous, native floats, copying only if it must."""
    check_batch(x, what)
    check_unrounded(largest_integer(x), "float64", what)
    return np.ascontiguousarray(x, float_type(x.dtype))


def as_items(x: Array, what: str = "input") -> Array:
    """Convert a batch as `as_floats` does, but refuse NaN and infinity, which coding spreads."""
    return as_unmixed_items(as_floats(x, what), what)


def non_finite_error(item: Array, number: int, what: str) -> InputError:
    kind = "NaN" if np.isnan(item).any() else "infinity"
    return InputError(
        f"item {number} of the {what} holds {kind}, which coding would spread "
        "to other items; remove or replace it"
    )


def as_unmixed_items(x: Array, what: str = "input") -> Array:
    """Check a batch, refusing NaN and infinity, and return it contiguous with its own type."""
    check_batch(x, what)
    if (bad := first_non_finite(x)) is not None:
        raise non_finite_error(x[bad], bad, what)
    return as_native(x)


def as_native(x: Array) -> Array:
    """Make an array contiguous and of this machine's byte order, with floats of up to 64 bits.

    An array that is so already is returned itself.
    """
    is_long = x.dtype.kind == "f" and x.itemsize > 8
    dtype = x.dtype if x.dtype.isnative else x.dtype.newbyteorder("=")
    return np.asarray(x, np.float64 if is_long else dtype, order="C")


def largest_integer(x: Array) -> int:
    """Return the largest magnitude in an integer array (at least 1), or 0 for any other array."""
    return max(int(x.max(initial=1)), -int(x.min(initial=0))) if x.dtype.kind in "iu" else 0


def holds_integers(floats: str, largest: int) -> bool:
    """Return whether the floating-point type named `floats` has every integer up to `largest`."""
    return largest <= 1 << _DIGITS.get(floats, 3)


def rounds_integers(items: Any, array: Array) -> bool:
    """Return whether making an `array` of some nested lists has rounded an integer among them."""
    if array.dtype.kind != "f" or not (large := np.abs(array) >= np.float64(2**53)).any():
        return False
    return any(isinstance(own, int | np.integer) for own in np.array(items, object)[large])


def check_unrounded(
    largest: int, floats: str, what: str = "input", kind: type[Exception] = InputError
) -> None:
    if not holds_integers(floats, largest):
        raise kind(
            f"the {what} holds integers as large as {largest}, which {floats} would round; "
            "convert them to floats yourself if that is all right"
        )


def missing_value(dtype: np.dtype[Any]) -> Any:
    """Return the placeholder for a missing result: NaN, or the value least like a real label."""
    if dtype.kind in "iu":
        return np.iinfo(dtype).min or np.iinfo(dtype).max
    return np.nan if dtype.kind == "f" else dtype.type()


def first_non_finite(batch: Array) -> int | None:
    """Return the number of the first item that holds NaN or infinity, or None."""
    if batch.dtype.kind != "f" or math.isfinite(np.vdot(batch, batch)):  # one BLAS pass
        return None
    rows = batch.reshape(len(batch), -1)
    bad = ~(np.isfinite(rows.min(axis=1)) & np.isfinite(rows.max(axis=1)))
    return int(bad.argmax()) if bad.any() else None


def norm(values: Array) -> float:
    """Return the L2 norm of all entries, even where their squares would overflow or underflow."""
    squares = float(np.vdot(values, values))
    if 1e-30 < squares < math.inf:
        return math.sqrt(squares)
    peak = float(np.abs(values).max())
    return peak * float(np.linalg.norm(values / peak)) if 0 < peak < math.inf else peak


@np.errstate(over="ignore", under="ignore")
def row_norms(rows: Array) -> Array:
    """Return the L2 norms along the last axis in float64, safe from overflow and underflow."""
    norms: Array = np.sqrt(np.einsum("...i,...i->...", rows, rows, dtype=np.float64))
    if rows.dtype == np.float64 and (unsure := ~((norms > 1e-140) & (norms < math.inf))).any():
        norms[unsure] = np.hypot.reduce(rows[unsure], axis=-1, initial=0.0)
    return norms


def relative_error(values: Array, truth: Array) -> float:
    """Return ‖values − truth‖₂ / ‖truth‖₂, which is infinite if a value is missing."""
    error, size = norm(values - truth), norm(truth)
    if error == 0:
        return 0.0
    return error / size if size > 0 and math.isfinite(error) else math.inf
