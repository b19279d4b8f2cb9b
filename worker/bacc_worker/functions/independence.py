"""Checking that a function gives an item the same result whichever items share its call."""

from collections.abc import Callable
from typing import Any

import numpy as np

from bacc_common.batch.arrays import Array
from bacc_common.batch.comparing import alike_rows, differing, identical, is_varied
from bacc_common.batch.fields import Fields, count_items, form_of, taken
from bacc_common.batch.packed import PackedList
from bacc_common.batch.stacking import stacked_as_numpy
from bacc_common.errors import DependentItemsError, FunctionError

Compute = Callable[[Fields], Fields]
"""A function that computes a batch, and changes neither that nor any earlier reply."""

_REMEMBERED = 4096  # checks
_REVERSED = 6  # items
_OF_SPREAD = 0.1  # of the differences between items, by which quantisation may move a result
# The same for the rounding errors of a whole model, as a part of the result's size.
_HALF_ROUNDING, _SINGLE_ROUNDING, _DOUBLE_ROUNDING = 2e-2, 2e-3, 1e-12


class IndependenceCheck:
    """Makes one function's checks, and remembers the names of those that it has passed.

    The master remembers that too, but learns nothing from a task that has missed its deadline.
    """

    def __init__(self) -> None:
        self._passed: set[str] = set()

    def is_due(self, name: str) -> bool:
        return bool(name) and name not in self._passed

    def checking(self, compute: Compute, batch: Fields, name: str) -> Fields:
        """Compute a batch, and if the check `name` is due, a few of its items again in other calls.

        Raises `DependentItemsError` if one then differs, unless the function is simply random.
        """
        reply = compute(batch)
        if not self.is_due(name) or count_items(batch) < 2:
            return reply
        for rows in _telling_calls(reply):
            again = _outcome(compute, some := taken(batch, rows))
            if again is None or _depends_on_neighbours(again, reply, rows):
                repeats = (some, again), (batch, reply), (batch, reply)
                if all(_is_same(_outcome(compute, x), before) for x, before in repeats):
                    raise DependentItemsError
                break
        if is_varied(reply):
            self._passed = {*self._passed, name} if len(self._passed) < _REMEMBERED else {name}
        return reply


def _outcome(compute: Compute, batch: Fields) -> Fields | None:
    """Return a batch's reply, or None if the function fails on it."""
    try:
        return compute(batch)
    except FunctionError:
        return None


def _is_same(one: Fields | None, other: Fields | None) -> bool:
    if one is None or other is None:
        return one is other
    return form_of(one) == form_of(other) and not differing(one, other).any()


def _depends_on_neighbours(again: Fields, results: Fields, rows: list[int]) -> bool:
    """Return whether some `rows` of a call's `results` came out far off when computed `again`.

    Rounding and quantisation also move a result, but by little next to its size, or next to the
    differences between the items' results.
    """
    if form_of(again) != form_of(results):
        return True
    return any(_is_far(again[name], column, np.array(rows)) for name, column in results.items())


def _telling_calls(results: Fields) -> list[list[int]]:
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
        rarest, *_, commonest = sorted(alike_rows(results), key=len) * 2
        low, high = rarest[0], commonest[-1]
    return [[low], [high], sorted({low, high, *range(0, count, -(-count // _REVERSED))})[::-1]]


@np.errstate(all="ignore")
def _is_far(again: Any, column: Any, rows: Array) -> bool:
    if isinstance(column, PackedList):
        if (arrays := stacked_as_numpy([again, column])) is None:
            return bool(differing({"": again}, {"": column[rows]}, _OF_SPREAD).any())
        again, column = arrays
    found, table = again.reshape(len(rows), -1), column.reshape(len(column), -1)
    if table.dtype.kind != "f":
        return bool((found != table[rows]).any())
    is_near = np.abs(found - table[rows]) <= _noise(table)
    return not (is_near | identical(found, table[rows])).all()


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
    is_model = is_single and not identical(values.round(), values).all()
    return np.asarray(np.maximum(noise, noise.max() * (1 if is_model else _DOUBLE_ROUNDING)))


def _fits(values: Array, dtype: type[np.floating[Any]]) -> bool:
    """Return whether a type has enough digits for all values, whatever their exponents."""
    digits = np.frexp(values)[0]
    return bool(identical(digits.astype(dtype), digits).all())
