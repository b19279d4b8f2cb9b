"""Parsing a table's cells as numbers, with one decimal mark for the whole table."""

import math
import re
from collections.abc import Callable, Iterable
from decimal import Decimal
from itertools import islice

import numpy as np

from bacc._files.contents import GAP_HINT, TEXT_HINT
from bacc._files.numbers import is_gap, is_number, parse
from bacc._files.rows import Row, column_of
from bacc_common.data.arrays import Array
from bacc_common.errors import InputError

_PLAIN = re.compile(r"[\d.eE+-]*", re.ASCII)
_VOTES = 4096  # cells that decide on the decimal mark
_INFINITE = re.compile(r"[-+]?inf(inity)?", re.IGNORECASE)


class NumberColumns:
    """Parses some `columns` of a table as numbers.

    The decimal mark is the one that most cells of the `head` need. If none needs one, `every_row`
    starts a pass over the whole table to find one.
    """

    def __init__(
        self,
        columns: list[int],
        names: Row,
        delimiter: str,
        decimal: str | None,
        takes_gaps: bool,
        head: list[Row],
        every_row: Callable[[], Iterable[Row]],
    ) -> None:
        self._columns, self._names, self._delimiter = columns, names, delimiter
        self._takes_gaps, self._every_row = takes_gaps, every_row
        self._has_looked = False
        needed = [*islice(filter(None, map(_needed_mark, self._cells(head))), _VOTES)]
        self._mark = decimal or (max(".,", key=needed.count) if needed else None)

    def values(self, rows: list[Row]) -> Array:
        """Parse the rows into a matrix of numbers, which has a row for each column."""
        cells = self._cells(rows)
        try:
            values = np.array(self._parse_plain(cells) or self._parse(cells))
            for at in np.flatnonzero(np.abs(values) >= 2**53).tolist():
                if np.isinf(values[at]) and not _INFINITE.fullmatch(cells[at]):
                    raise _Flaw(at, "is too large for a float")
                if _is_rounded(cells[at], float(values[at])):
                    raise _Flaw(
                        at,
                        f"would be rounded to {values[at]:.0f}; leave an id out with --columns, "
                        "or write the number with a decimal mark if rounding is all right",
                    )
        except _Flaw as flaw:
            raise InputError(self._describe(rows, *flaw.args)) from None
        return values.reshape(-1, len(rows))

    def _cells(self, rows: list[Row]) -> list[str]:
        return [cell.strip() for column in self._columns for cell in column_of(rows, column)]

    def _parse_plain(self, cells: list[str]) -> list[float] | None:
        is_plain = self._mark == "." or (self._mark is None and self._delimiter != ";")
        try:
            return [*map(float, cells)] if is_plain and _PLAIN.fullmatch("".join(cells)) else None
        except ValueError:
            return None

    def _parse(self, cells: list[str]) -> list[float]:
        mark, numbers = self._mark or self._guess_mark(cells), []
        for at, cell in enumerate(cells):
            if (number := parse(cell, mark)) is not None:
                numbers.append(number)
            elif self._takes_gaps and (is_gap(cell) or _INFINITE.fullmatch(cell)):
                numbers.append(math.nan if is_gap(cell) else float(cell))
            elif is_number(cell):
                raise _Flaw(at, f"does not fit the table's decimal mark {mark!r}")
            else:
                raise _Flaw(at, f"is not a number; {TEXT_HINT}, or correct it")
        return numbers

    def _guess_mark(self, cells: list[str]) -> str:
        """Guess the decimal mark from the first cell that requires one, or from the delimiter."""
        differ = (at for at, cell in enumerate(cells) if parse(cell, ".") != parse(cell, ","))
        if (at := next(differ, None)) is None:
            return "."
        if not self._has_looked:
            every = (cell for row in self._every_row() for cell in self._cells([row]))
            self._mark, self._has_looked = next(filter(None, map(_needed_mark, every)), None), True
        if self._mark is None and ("," in cells[at]) != (self._delimiter == ";"):
            raise _Flaw(at, "could be thousands or a fraction; say --decimal . or ,")
        return self._mark or ("," if "," in cells[at] else ".")

    def _describe(self, rows: list[Row], at: int, problem: str) -> str:
        row, column = rows[at % len(rows)], self._columns[at // len(rows)]
        name = f" ({name!r:.40})" if (name := self._names.cell(column)) else ""
        what = (
            f"{cell!r:.40} {problem}" if (cell := row.cell(column).strip()) else "the cell is empty"
        )
        hint = GAP_HINT if is_gap(cell) else ""
        return f"row {row.number}, column {column + 1}{name}: {what}{hint}"


class _Flaw(Exception):
    """An error in one cell, with the cell's position among those being parsed and the problem."""


def _needed_mark(cell: str) -> str | None:
    """Return the one decimal mark with which a cell is a number, or None if both or none fit."""
    marks = [mark for mark in ".," if not cell.isdecimal() and parse(cell, mark) is not None]
    return marks[0] if len(marks) == 1 else None


def _is_rounded(cell: str, read: float) -> bool:
    return cell.lstrip("+-").isdecimal() and Decimal(cell).copy_abs() != Decimal(abs(read))
