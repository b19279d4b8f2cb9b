"""Comparing the results of some items with their true values."""

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from bacc_common.batch.arrays import Array, relative_error
from bacc_common.batch.fields import Fields, count_items, item_bytes
from bacc_common.batch.lists import unpack_list
from bacc_common.batch.packed import PackedList

ROUNDING = 1e-4
"""The relative difference that float32 arithmetic can show between batches of two sizes."""

FEW_ITEMS = 4
"""A call of fewer items may by chance show no effect of their neighbours."""

_SAMPLED = 256  # rows


def worst_error(values: Fields, truth: Fields) -> float:
    """Return the largest relative error of any output.

    For labels or lists, the error is the fraction of entries that differ.
    """
    return max(_error(values[name], true) for name, true in truth.items())


def differing(values: Fields, truth: Fields, tolerance: float = ROUNDING) -> Array:
    """Return a mask of the items that differ in any output, floats by a relative `tolerance`."""
    masks = [_differing(values[name], true, tolerance) for name, true in truth.items()]
    return np.asarray(np.any(masks, axis=0))


def is_varied(results: Fields) -> bool:
    """Return whether a call had enough different results to show any effect of neighbours."""
    sizes = [*map(len, alike_rows(results))]
    return sum(sizes) >= FEW_ITEMS and sum(sizes) - max(sizes) >= 2


def alike_rows(results: Fields) -> list[list[int]]:
    """Group a sample of the rows by their results."""
    groups, count = defaultdict(list), count_items(results)
    for row in range(0, count, -(-count // _SAMPLED)):
        groups[item_bytes(results, row)].append(row)
    return [*groups.values()]


def _error(found: Any, true: Any) -> float:
    if true.dtype.kind == "f":
        same = identical(found, true) & ~np.isfinite(true)
        return relative_error(np.where(same, 0, found), np.where(same, 0, true))
    if isinstance(true, PackedList):
        return float(np.mean(_differing(found, true, ROUNDING)))
    return float(np.mean(found != true))


def identical(found: Array, true: Array) -> Array:
    """Return a mask of the entries that are equal, or both NaN."""
    return np.asarray((found == true) | (np.isnan(found) & np.isnan(true)))


@np.errstate(all="ignore")
def _differing(found: Any, true: Any, tolerance: float) -> Array:
    if isinstance(true, PackedList):
        pairs = zip(unpack_list(found), unpack_list(true), strict=True)
        return np.array([_entries_differ(*pair, tolerance) for pair in pairs], bool)
    found, true = found.reshape(len(true), -1), true.reshape(len(true), -1)
    if "f" not in (found.dtype.kind, true.dtype.kind):
        return np.asarray((found != true).any(axis=1))
    # An item near zero may be the difference of large numbers, so the others set the scale too.
    sizes = np.abs(np.where(np.isfinite(true), true, 0), dtype=float).max(axis=1, keepdims=True)
    near = np.abs(found - true) <= tolerance * np.maximum(sizes, sizes.mean())
    return np.asarray(~(near | identical(found, true)).all(axis=1))


def _entries_differ(found: Any, true: Any, tolerance: float) -> bool:
    """Return whether two list entries differ in structure, or in their floats taken together."""
    floats: tuple[list[Array], list[Array]] = [], []
    if [*_outline(found, floats[0])] != [*_outline(true, floats[1])]:
        return True
    if not floats[0]:
        return False
    rows = [np.concatenate(own)[None] for own in floats]
    return bool(_differing(rows[0], rows[1], tolerance)[0])


def _outline(entry: Any, floats: list[Array]) -> Iterator[object]:
    """Yield the parts of an entry that must match exactly, and append its floats to `floats`."""
    if isinstance(entry, dict | list | tuple):
        yield len(entry)
        for part in entry.items() if isinstance(entry, dict) else entry:
            yield from _outline(part, floats)
    elif isinstance(entry, float | np.ndarray | np.generic):
        yield (array := np.asarray(entry)).shape
        if array.dtype.kind == "f" and math.prod(array.shape):
            floats.append(array.ravel())
        else:
            yield repr(array.tolist())
    else:
        yield entry
