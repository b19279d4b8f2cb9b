"""Comparing the results of some items with their true values."""

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from bacc_common.batch.arrays import Array, relative_error
from bacc_common.batch.fields import Fields, count_items, form_of, item_bytes
from bacc_common.batch.lists import unpack_list
from bacc_common.batch.packed import PackedList
from bacc_common.batch.stacking import stacked_as_numpy

ROUNDING = 1e-4
"""The relative difference that float32 arithmetic can show between batches of two sizes."""

FEW_ITEMS = 4
"""A call of fewer items may by chance show no effect of their neighbours."""

_SAMPLED = 256  # rows
_REVERSED = 6  # items
_OF_SPREAD = 0.1  # of the differences between items, by which quantisation may move a result
# The same for the rounding errors of a whole model, as a part of the result's size.
_HALF_ROUNDING, _SINGLE_ROUNDING, _DOUBLE_ROUNDING = 2e-2, 2e-3, 1e-12


def worst_error(values: Fields, truth: Fields) -> float:
    """Return the largest relative error of any output.

    For labels or lists, the error is the fraction of entries that differ.
    """
    return max(_error(values[name], true) for name, true in truth.items())


def differing(values: Fields, truth: Fields, tolerance: float = ROUNDING) -> Array:
    """Return a mask of the items that differ in any output, floats by a relative `tolerance`."""
    masks = [_differing(values[name], true, tolerance) for name, true in truth.items()]
    return np.asarray(np.any(masks, axis=0))


def depends_on_neighbours(again: Fields, results: Fields, rows: list[int]) -> bool:
    """Return whether some `rows` of a call's `results` came out far off when computed `again`.

    Rounding and quantisation also move a result, but by little next to its size, or next to the
    differences between the items' results.
    """
    if form_of(again) != form_of(results):
        return True
    return any(_is_far(again[name], column, np.array(rows)) for name, column in results.items())


def telling_calls(results: Fields) -> list[list[int]]:
    """Choose the rows of three small calls that would most likely give other results than these.

    A maximum, a rank or a threshold over the batch moves the lowest or the highest result if that
    item is alone. Whatever runs along the batch moves some items if they are reversed.
    """
    count = count_items(results)
    numbers = [column for column in results.values() if column.dtype.kind in "biuf"]
    if numbers:
        with np.errstate(all="ignore"):
            sums = np.nan_to_num(numbers[0].reshape(count, -1).sum(axis=1, dtype=float))
        low, high = int(sums.argmin()), count - 1 - int(sums[::-1].argmax())
    else:
        rarest, *_, commonest = sorted(_alike_rows(results), key=len) * 2
        low, high = rarest[0], commonest[-1]
    return [[low], [high], sorted({low, high, *range(0, count, -(-count // _REVERSED))})[::-1]]


def is_varied(results: Fields) -> bool:
    """Return whether a call had enough different results to show any effect of neighbours."""
    sizes = [*map(len, _alike_rows(results))]
    return sum(sizes) >= FEW_ITEMS and sum(sizes) - max(sizes) >= 2


def _alike_rows(results: Fields) -> list[list[int]]:
    """Group a sample of the rows by their results."""
    groups, count = defaultdict(list), count_items(results)
    for row in range(0, count, -(-count // _SAMPLED)):
        groups[item_bytes(results, row)].append(row)
    return [*groups.values()]


@np.errstate(all="ignore")
def _is_far(again: Any, column: Any, rows: Array) -> bool:
    if isinstance(column, PackedList):
        if (arrays := stacked_as_numpy([again, column])) is None:
            return bool(_differing(again, column[rows], _OF_SPREAD).any())
        again, column = arrays
    found, table = again.reshape(len(rows), -1), column.reshape(len(column), -1)
    if table.dtype.kind != "f":
        return bool((found != table[rows]).any())
    is_near = np.abs(found - table[rows]) <= _noise(table)
    return not (is_near | _identical(found, table[rows])).all()


def _noise(table: Array) -> Array:
    """Return how far rounding and quantisation may move the values in each column of results."""
    values = np.where(np.isfinite(table), table, np.nan)
    low, high = (np.nan_to_num(end.reduce(values)).astype(float) for end in (np.fmin, np.fmax))
    # The values show their precision better than their type, which may have been widened.
    is_half, is_single = (_fits(values, dtype) for dtype in (np.float16, np.float32))
    of_size = _HALF_ROUNDING if is_half else _SINGLE_ROUNDING
    noise = np.maximum(_OF_SPREAD * (high - low), of_size * np.maximum(high, -low))
    # Columns of float64 may each have their own unit. Narrower floats are a model's, whose noise
    # follows its largest values.
    is_model = is_single and not _identical(values.round(), values).all()
    return np.asarray(np.maximum(noise, noise.max() * (1 if is_model else _DOUBLE_ROUNDING)))


def _fits(values: Array, dtype: type[np.floating[Any]]) -> bool:
    """Return whether a type has enough digits for all values, whatever their exponents."""
    digits = np.frexp(values)[0]
    return bool(_identical(digits.astype(dtype), digits).all())


def _error(found: Any, true: Any) -> float:
    if true.dtype.kind == "f":
        same = _identical(found, true) & ~np.isfinite(true)
        return relative_error(np.where(same, 0, found), np.where(same, 0, true))
    if isinstance(true, PackedList):
        return float(np.mean(_differing(found, true, ROUNDING)))
    return float(np.mean(found != true))


def _identical(found: Array, true: Array) -> Array:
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
    return np.asarray(~(near | _identical(found, true)).all(axis=1))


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
