"""Converting and copying tensors and other containers of numbers, without importing PyTorch."""

import copy
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from bacc_common.batch.arrays import Array

_IMMUTABLE = {str, bytes, int, float, bool, type(None)}


def is_tensor(value: object) -> bool:
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(value, torch.Tensor)


def torch_type(dtype: Any) -> str:
    """Return the name of a PyTorch dtype, such as "bfloat16"."""
    return str(dtype).removeprefix("torch.")


def needs_widening(value: Any) -> bool:
    """Return whether a value is a tensor of floats that NumPy lacks, such as bfloat16."""
    is_narrow = is_tensor(value) and value.is_floating_point() and value.element_size() < 4
    return is_narrow and torch_type(value.dtype) != "float16"


def to_numpy(value: Any) -> Array:
    """Convert a tensor, or anything that NumPy reads, to an array. bfloat16 becomes float32."""
    if type(value) is np.ndarray and value.dtype.kind != "V":
        return value
    if is_tensor(value):
        return np.asarray((value.float() if needs_widening(value) else value).numpy(force=True))
    if "numpy.ma" in sys.modules and np.ma.is_masked(value):
        value = value.astype(np.float64).filled(np.nan)  # or the hidden values would be used
    array = np.asarray(value)
    return array.astype(np.float32) if array.dtype.name == "bfloat16" else array


def map_leaves(change: Callable[[Any], Any], value: Any) -> Any:
    """Rebuild nested lists, tuples and dicts, with `change` applied to all that may be mutable."""
    if (kind := type(value)) in _IMMUTABLE:
        return value
    if kind is dict:
        return {key: map_leaves(change, entry) for key, entry in value.items()}
    if kind in (list, tuple):
        if _IMMUTABLE.issuperset(map(type, value)):
            return kind(value)
        return kind([map_leaves(change, entry) for entry in value])
    return change(value)


def snapshot(value: Any) -> Any:
    """Copy a value, as far as that is possible, so that nothing written to either affects both."""
    return map_leaves(_copy, value)


def _copy(value: Any) -> Any:
    if type(value) is np.ndarray and value.dtype != object:
        return value.copy("K")
    if is_tensor(value):
        return value.detach().clone()
    if isinstance(value, memoryview):
        return np.array(value).data
    with suppress(Exception):  # a lock, say, which only a function in this process can get
        return copy.deepcopy(value)
    return value
