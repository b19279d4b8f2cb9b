"""Parsing a table's cells as numbers, with one decimal mark for the whole table."""

import math
import re
from collections.abc import Callable, Iterable, Iterator
from decimal import Decimal
from itertools import islice

import numpy as np

from bacc._files.contents import GAP_HINT, TEXT_HINT
from bacc._files.numbers import is_gap, is_number, parse
from bacc._files.rows import Row, cells_of
from bacc_common.batch.arrays import Array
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
        needed = [*islice(self._needed_marks(head), _VOTES)]
        self._mark = decimal or (max(".,", key=needed.count) if needed else None)

    def values(self, rows: list[Row]) -> Array:
        """Parse the rows into a matrix of numbers."""
        cells = cells_of(rows, self._columns)
        try:
            plain = self._parse_plain(cells)
            values = np.array(plain or self._parse(cells := [cell.strip() for cell in cells]))
            for at in np.flatnonzero(np.abs(values) >= 2**53).tolist():
                if np.isinf(values[at]) and not _INFINITE.fullmatch(cells[at]):
                    raise _CellError(at, "is too large for a float")
                if _is_rounded(cells[at], float(values[at])):
                    raise _CellError(
                        at,
                        f"would be rounded to {values[at]:.0f}; leave an id out with --columns, "
                        "or write the number with a decimal mark if rounding is all right",
                    )
        except _CellError as error:
            raise InputError(self._describe(rows, *error.args)) from None
        return values.reshape(len(rows), -1)

    def _needed_marks(self, rows: Iterable[Row]) -> Iterator[str]:
        """Yield the decimal mark of each cell that is a number with only one of the two."""
        for cell in (cell.strip() for row in rows for cell in cells_of([row], self._columns)):
            if not cell.isdecimal() and (parse(cell, ".") is None) != (parse(cell, ",") is None):
                yield "," if parse(cell, ".") is None else "."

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
                raise _CellError(at, f"does not fit the table's decimal mark {mark!r}")
            else:
                raise _CellError(at, f"is not a number; {TEXT_HINT}, or correct it")
        return numbers

    def _guess_mark(self, cells: list[str]) -> str:
        """Guess the decimal mark from the first cell that requires one, or from the delimiter."""
        differ = (at for at, cell in enumerate(cells) if parse(cell, ".") != parse(cell, ","))
        if (at := next(differ, None)) is None:
            return "."
        if not self._has_looked:
            self._mark, self._has_looked = next(self._needed_marks(self._every_row()), None), True
        if self._mark is None and ("," in cells[at]) != (self._delimiter == ";"):
            raise _CellError(at, "could be thousands or a fraction; say --decimal . or ,")
        return self._mark or ("," if "," in cells[at] else ".")

    def _describe(self, rows: list[Row], at: int, problem: str) -> str:
        row, column = rows[at // len(self._columns)], self._columns[at % len(self._columns)]
        name = f" ({name!r:.40})" if (name := self._names.cell(column)) else ""
        what = (
            f"{cell!r:.40} {problem}" if (cell := row.cell(column).strip()) else "the cell is empty"
        )
        hint = GAP_HINT if is_gap(cell) else ""
        return f"row {row.number}, column {column + 1}{name}: {what}{hint}"


class _CellError(Exception):
    """An error in one cell, with the cell's position among those being parsed and the problem."""


def _is_rounded(cell: str, read: float) -> bool:
    return cell.lstrip("+-").isdecimal() and Decimal(cell).copy_abs() != Decimal(abs(read))
