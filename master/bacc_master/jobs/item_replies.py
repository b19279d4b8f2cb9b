"""Joining the results of an "auto" job's uncoded items, and filling those that have not come."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from bacc_common.batch.arrays import (
    Array,
    first_non_finite,
    float_type,
    missing_value,
    norm,
)
from bacc_common.batch.fields import Fields
from bacc_common.batch.packed import PackedList
from bacc_common.batch.result import AUTO, Result
from bacc_common.batch.stacking import list_names, with_arrays
from bacc_master.jobs import ranges
from bacc_master.jobs.filling import fill_items
from bacc_master.jobs.items import Items
from bacc_master.jobs.list_results import in_row_order
from bacc_master.jobs.ranges import Ranges
from bacc_master.jobs.replies import Decoder, Replies, Work, describe_items

Pieces = list[tuple[Ranges, Fields]]


class ItemReplies(Replies):
    """The results of an `auto` job's items so far. The first reply sets their form."""

    def __init__(self, items: Items) -> None:
        super().__init__(items.count, items.count)
        self.items = items
        self.todo: Ranges = ((0, items.count),)
        """The rows that have no result."""
        self.left = items.count
        """How many rows have no result."""
        self._pieces: Pieces = []

    def add(self, work: Work, reply: Fields) -> None:
        self._check_same_form(reply, self._pieces[0][1] if self._pieces else reply)
        if new := ranges.common(work.rows, self.todo):
            self.todo, self.left = ranges.minus(self.todo, new), self.left - ranges.size(new)
            self._pieces.append((work.rows, reply))
            self.revision += 1

    def decoder(self, thorough: bool, earlier: Result | None, last: bool) -> Decoder:
        pieces = self._pieces.copy()
        if self.todo and earlier and not thorough and not earlier.missing.any():
            return partial(self._updated, earlier, pieces)
        if self.todo and self.items.width and (thorough or last):
            return partial(self._filled, pieces, thorough)
        return lambda: items_result(*self._joined(pieces))

    def describe(self, rows: Ranges) -> str:
        return describe_items(np.arange(self.rows)[self.items.numbers(rows)])

    def _joined(self, pieces: Pieces) -> tuple[Fields, Array]:
        """Join the pieces in input order, and return the values and a mask of computed items."""
        exact, values = np.zeros(self.rows, bool), Fields()
        if list_names(pieces[0][1]) and not self.items.keeps_lists:
            replies = with_arrays([reply for _, reply in pieces], self.items.is_numeric)
            pieces = [(rows, reply) for (rows, _), reply in zip(pieces, replies, strict=True)]
        placed = [(self.items.numbers(rows), reply) for rows, reply in pieces]
        for numbers, _ in placed:
            exact[numbers] = True
        for name, typical in pieces[0][1].items():
            if isinstance(typical, PackedList):
                entries = in_row_order([(rows, own[name]) for rows, own in pieces], self.rows)
                order = self.items.order
                values[name] = entries if order is None else entries[np.argsort(order)]
                continue
            dtype = np.result_type(*{reply[name].dtype for _, reply in placed})
            values[name] = np.empty((self.rows, *typical.shape[1:]), dtype)
            for numbers, reply in placed:
                values[name][numbers] = reply[name]
            values[name][~exact] = missing_value(dtype)
        return values, exact

    def _filled(self, pieces: Pieces, thorough: bool) -> Result:
        """Return the result with its missing items filled, where the outputs allow that.

        If `thorough`, they are kriged from similar items. Otherwise they get the mean result, with
        unknown errors.
        """
        values, exact = self._joined(pieces)
        result = items_result(values, exact)
        if list_names(values):
            return result
        tables = [array.reshape(self.rows, -1) for array in values.values()]
        if not all(t.dtype.kind == "f" and first_non_finite(t[exact]) is None for t in tables):
            return result
        result = replace(result, missing=np.zeros_like(exact))
        if thorough and first_non_finite(items := self.items.table) is None:
            errors, estimate = fill_items(items, exact, tables)
            return replace(result, item_errors=errors, error_estimate=estimate)
        for table in tables:
            table[~exact] = table[exact].mean(axis=0, dtype=float_type(table.dtype))
        return result

    def _updated(self, earlier: Result, pieces: Pieces) -> Result:
        """Return a result with the new replies, reusing an `earlier` fill for the remaining gaps.

        The error estimate falls as the gaps close.
        """
        values, exact = self._joined(pieces)
        if any(column.dtype.kind != "f" for column in values.values()):  # a list has turned ragged
            return items_result(values, exact)
        for name, filled in earlier.values.items():
            values[name][~exact] = filled[~exact]
        errors, estimate = np.where(exact, 0.0, earlier.item_errors), earlier.error_estimate
        if 0 < (before := norm(earlier.item_errors)) < math.inf:
            # Items' errors follow the output with the largest units, which need not be the worst.
            least = math.sqrt((~exact).sum() / (~earlier.exact).sum()) if len(values) > 1 else 0.0
            estimate *= max(norm(errors) / before, least)
        result = replace(items_result(values, exact), missing=np.zeros_like(exact))
        return replace(result, item_errors=errors, error_estimate=estimate)


def items_result(values: Fields, exact: Array) -> Result:
    """Build the result of an "auto" job in which every item is either exact or missing."""
    return Result(
        values=values,
        error_estimate=0.0 if exact.all() else math.inf,
        item_errors=np.where(exact, 0.0, math.inf),
        responded=(),
        stop_reason=None,
        scheme=AUTO,
        workers=0,
        blocks=0,
        exact=exact,
        missing=~exact,
    )
