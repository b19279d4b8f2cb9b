"""CSV and TSV as people really save them. What could be read in two ways is refused."""

import re
import warnings
from collections import Counter
from dataclasses import dataclass
from decimal import Decimal

import numpy as np

from bacc._files.columns import choose_columns, split_kept
from bacc._files.contents import FileBatch, FileWarning
from bacc._files.numbers import is_meant_as_number, is_number, parse
from bacc._files.text import Row, decode, half_quoted, split
from bacc_common.data.arrays import Array
from bacc_common.errors import InputError

_PREAMBLE_ROWS = 30
_PLAIN = re.compile(r"[\d.eE+-]*", re.ASCII)
_NO_TWO_INTEGERS = re.compile(r"-0,.*|.*,0\d.*")


@dataclass(frozen=True)
class Dialect:
    """What the user says about a table. None means: work it out."""

    columns: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: bool | None = None
    keep: str | None = None
    """The columns to carry along. They are no part of the items, unless `columns` names them."""

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f"the decimal mark must be '.' or ',', not {self.decimal!r}")


def read_table(data: bytes, dialect: Dialect) -> FileBatch:
    text, guessed = decode(data, dialect.encoding)
    rows, delimiter = split(text, dialect.delimiter)
    if dialect.delimiter is None and _is_one_column(
        *_find_body(rows, dialect.header), delimiter, dialect.decimal
    ):
        rows, delimiter = split(text, ";")
    batch = from_rows(rows, delimiter, dialect)
    if guessed:
        _check_not_garbled(batch, rows)
    if batch.kept and '"' in text and (written := {r: w for w, r in half_quoted(text, delimiter)}):
        for cell in (cell for cells in batch.kept.values() for cell in cells if cell in written):
            raise InputError(
                f"row {next(row.number for row in rows if cell in row.cells)}: the kept text "
                f"{written[cell]!r:.40} would lose its quotes; double them and quote the cell"
            )
    return batch


def _check_not_garbled(batch: FileBatch, rows: list[Row]) -> None:
    """Kept text reaches the output, so a guess of its code page will not do."""
    for name, cells in batch.kept.items():
        if text := next((cell for cell in (name, *cells) if not cell.isascii()), None):
            row = next(row for row in rows if any(text in cell for cell in row.cells))
            raise InputError(
                f"row {row.number}: the file is not UTF-8, so the kept text {text!r:.40} may be "
                "garbled; if it is right, say --encoding cp1252, or else name the file's encoding"
            )


def from_rows(rows: list[Row], delimiter: str, dialect: Dialect) -> FileBatch:
    """A row for each item. A single column gives scalars."""
    preamble, body = _find_body(rows, dialect.header)
    width = _width(body)
    headers = [row.cells for row in preamble if _may_name_columns(row, width)]
    names = headers[-1] if headers else []
    _check_widths(body, width, names)
    width = max(width, _extent(names))
    present = [c for c in range(width) if _cell(names, c) or any(_cell(r.cells, c) for r in body)]
    present, kept = split_kept(dialect.keep, present, headers)
    if dialect.columns is not None:
        present = choose_columns(dialect.columns, present, headers, kept.values())
    elif not present:
        raise InputError("--keep leaves no column for the items; name those with --columns")
    elif names and not _cell(names, present[0]):
        raise InputError(
            f"row {preamble[-1].number}, column {present[0] + 1}: this column has no name, like a "
            f"saved index; leave it out with --columns ^{present[0] + 1}, or choose with --columns"
        )
    _check_no_totals(body[-1])
    values = _Cells(body, present, names).values(delimiter, dialect.decimal)
    carried = {name: [_cell(row.cells, column) for row in body] for name, column in kept.items()}
    return FileBatch(values[:, 0].copy() if len(present) == 1 else values, carried)


def _is_comment(row: Row, first: Row) -> bool:
    """The first one stays, because NumPy writes its header as a comment."""
    marked = row.cells[0] == "#" or row.cells[0].startswith("# ")
    return marked and row is not first and not any(map(is_number, row.cells))


def _cell(cells: list[str], column: int) -> str:
    return cells[column] if column < len(cells) else ""


def _extent(cells: list[str]) -> int:
    """The number of cells, without the empty ones that a trailing delimiter makes."""
    return next((n for n in range(len(cells), 0, -1) if cells[n - 1]), 1)


def _may_name_columns(row: Row, width: int) -> bool:
    """Above a table of several columns, a line with nothing but a first cell is a title."""
    return width == 1 or _extent(row.cells) > 1


def _width(rows: list[Row]) -> int:
    counts = Counter(_extent(row.cells) for row in rows)
    return max(counts, key=lambda width: (counts[width], width))


def _find_body(rows: list[Row], header: bool | None) -> tuple[list[Row], list[Row]]:
    """Split off the title and the header. No row that could be an item is ever skipped."""
    rows = [row for row in rows if not _is_comment(row, rows[0])]
    numeric = [row for row in rows[: 10 * _PREAMBLE_ROWS] if any(map(is_number, row.cells))]
    if not numeric:
        if not rows:
            raise InputError("it is empty")
        last = rows[-1]
        raise InputError(
            f"it holds no numbers: row {last.number}, column 1 is {last.cells[0]!r:.40}"
        )
    width = _width(numeric)
    columns = [
        column
        for column in range(width)
        if sum(is_number(_cell(row.cells, column)) for row in numeric) >= len(numeric) / 2
    ]

    def fits(row: Row) -> list[bool]:
        return [is_meant_as_number(_cell(row.cells, column)) for column in columns]

    def filled(row: Row) -> list[bool]:
        return [bool(_cell(row.cells, column)) for column in columns]

    start, names = 0, None
    for position, row in enumerate(rows[:_PREAMBLE_ROWS]):
        if all(fits(row)):
            break
        # Below a header, with no blank line between, text is more likely a faulty item.
        adjoins = names is not None and row.number - rows[names].number == position - names
        lone_text = _extent(row.cells) == 1 and not is_meant_as_number(row.cells[0] or "0")
        if not any(fits(row)) and (any(filled(row)) or lone_text):
            if adjoins and all(filled(row)) and not header:
                raise InputError(
                    f"row {row.number}, column {columns[0] + 1}: {row.cells[columns[0]]!r:.40} is "
                    "not a number; if this row belongs to the header, say --header"
                )
            if all(filled(row)):
                start, names = position + 1, position
            elif not adjoins:
                start = position + 1
        elif not any(row.cells):
            names = None

    first = rows[start] if start < len(rows) else rows[-1]
    has_header = start > 0 and _may_name_columns(rows[start - 1], width)
    if header and not has_header:
        start += 1
    elif header is False and has_header:
        start -= 1
    elif header is None and not has_header and _may_be_header(first, rows[start + 1 : start + 50]):
        raise InputError(
            f"row {first.number}, column 1: this row could be a header or an item; "
            "say --header or --no-header"
        )
    if start >= len(rows):
        raise InputError("it has a header but no rows")
    return rows[:start], rows[start:]


def _may_be_header(first: Row, below: list[Row]) -> bool:
    """pandas numbers unnamed columns from 0, and tables of years have one text cell."""
    cells = first.cells[: _extent(first.cells)]
    names = cells[1:] if cells[0] == "" else cells
    fractions = any(re.search(r"\d[.,]\d", cell) for row in below for cell in row.cells)
    if len(cells) > 1 and names == [str(n) for n in range(len(names))]:
        counts_on = not below or below[0].cells[0] == str(len(cells))
        return fractions or (len(cells) > 2 and not counts_on)
    text_above_numbers = not is_meant_as_number(cells[0]) and all(
        is_number(r.cells[0]) for r in below
    )
    years = len(cells) > 1 and all(re.fullmatch(r"(19|20)\d\d", cell) for cell in cells[1:])
    return bool(below) and years and (fractions or text_above_numbers)


def _is_one_column(
    preamble: list[Row], body: list[Row], delimiter: str, decimal: str | None
) -> bool:
    """Whether "1,5" or "1 500" on every line is one number each. Raises if nothing tells."""
    several = next((row for row in body if len(row.cells) > 1), None)
    if delimiter not in ", " or several is None or (delimiter, decimal) == (",", "."):
        return False
    mark = decimal or ("," if delimiter == "," else ".")
    if any(parse(delimiter.join(row.cells), mark) is None for row in body):
        return False
    unlike_integers = any(_NO_TWO_INTEGERS.fullmatch(",".join(row.cells)) for row in body)
    named = bool(preamble) and _extent(preamble[-1].cells) == _width(body) > 1
    if decimal == delimiter or (not named and (decimal or unlike_integers)):
        return True
    if named and not unlike_integers:
        return False
    one, mark = ("--decimal ,", ",") if delimiter == "," else ("--delimiter ';'", "space")
    raise InputError(
        f"row {several.number}, column 1: {delimiter.join(several.cells)!r} could be one number "
        f"or two; say {one} for one or --delimiter {mark} for two"
    )


def _check_widths(body: list[Row], width: int, names: list[str]) -> None:
    for row in body:
        if (extent := _extent(row.cells)) > max(width, len(names)) or len(row.cells) < width:
            raise InputError(
                f"row {row.number}, column {min(extent, width) + 1}: "
                f"this row has {extent} cells and most have {width}"
            )
    if names and len(names) < width:
        raise InputError(
            f"row {body[0].number}, column {_extent(names) + 1}: the rows have {width} cells but "
            f"the line above them has {_extent(names)}; remove it if it is a title"
        )


def _check_no_totals(last: Row) -> None:
    column = next((n for n, cell in enumerate(last.cells) if cell), 0)
    if re.fullmatch(r"(grand )?totals?:?|sum:?", last.cells[column], re.IGNORECASE):
        raise InputError(f"row {last.number}, column {column + 1}: remove this row of totals")


class _Cells:
    """The chosen cells in row-major order, and where each stands in the file."""

    def __init__(self, body: list[Row], columns: list[int], names: list[str]) -> None:
        self._body, self._columns, self._names = body, columns, names
        self._cells = [_cell(row.cells, column) for row in body for column in columns]

    def values(self, delimiter: str, decimal: str | None) -> Array:
        plain = decimal == "." or (decimal is None and delimiter != ";")
        numbers = self._parse_plain() if plain else None
        values = np.array(numbers or self._parse(delimiter, decimal))
        if not np.isfinite(values).all():
            raise self._error(int(np.isfinite(values).argmin()), "is too large for a float")
        self._warn_of_rounding(values)
        return values.reshape(len(self._body), -1)

    def _warn_of_rounding(self, values: Array) -> None:
        for at in np.flatnonzero(np.abs(values) >= 2**53).tolist():
            cell, read = self._cells[at], abs(float(values[at]))
            if cell.lstrip("+-").isdecimal() and Decimal(cell).copy_abs() != Decimal(read):
                problem = f"is rounded to {values[at]:.0f}; if it is an id, leave it out"
                warnings.warn(str(self._error(at, problem)), FileWarning, stacklevel=1)
                return

    def _parse_plain(self) -> list[float] | None:
        try:
            return [*map(float, self._cells)] if _PLAIN.fullmatch("".join(self._cells)) else None
        except ValueError:
            return None

    def _parse(self, delimiter: str, decimal: str | None) -> list[float]:
        readings = {mark: [parse(cell, mark) for cell in self._cells] for mark in decimal or ".,"}
        mark = min(readings, key=lambda mark: readings[mark].count(None))
        if None in readings[mark]:
            at = readings[mark].index(None)
            if is_number(self._cells[at]):
                raise self._error(at, f"does not fit the table's decimal mark {mark!r}")
            raise self._error(at, "is not a number; correct it, or choose others with --columns")
        if decimal is None and all(None not in reading for reading in readings.values()):
            differ = (n for n, (a, b) in enumerate(zip(*readings.values(), strict=True)) if a != b)
            if (at := next(differ, -1)) >= 0:
                has_comma = "," in self._cells[at]
                if has_comma != (delimiter == ";"):
                    raise self._error(at, "could be thousands or a fraction; say --decimal . or ,")
                mark = "," if has_comma else "."
        return [number for number in readings[mark] if number is not None]

    def _error(self, at: int, problem: str) -> InputError:
        row, position = divmod(at, len(self._columns))
        column, cell = self._columns[position], self._cells[at]
        name = f" ({name!r:.40})" if (name := _cell(self._names, column)) else ""
        what = f"{cell!r:.40} {problem}" if cell else "the cell is empty"
        return InputError(f"row {self._body[row].number}, column {column + 1}{name}: {what}")
