"""Reading CSV and TSV files and worksheets as people really save them."""

import itertools
import math
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress

from bacc._files.blocks import converted
from bacc._files.columns import name_of, named_terms, select, side_by_side
from bacc._files.contents import TEXT_HINT, Dialect, FileBatch, NoRows, ReadOptions
from bacc._files.numbers import is_gap, is_number
from bacc._files.rows import Row, cells_of, row_groups, stated_delimiter
from bacc._files.table_cells import NumberColumns
from bacc._files.table_layout import (
    delimiter_of_numbers,
    delimiter_of_text,
    extent_of,
    find_body,
    find_text,
    is_comment,
    is_one_column,
    may_name_columns,
    usual_width,
)
from bacc._files.text import TextFile
from bacc_common.errors import InputError

Groups = Callable[[], Iterable[list[Row]]]
"""A function that starts a pass over a table's rows."""

_HEAD_ROWS = 64, 4096  # at least, however long they are, and at most
_STRAY = 0.1  # of a column's cells may be text among digits, before it may be text itself
_TOTALS = re.compile(r"(grand )?totals?:?|sum:?", re.IGNORECASE)


def table_blocks(text: TextFile, dialect: Dialect, reading: ReadOptions) -> Iterator[FileBatch]:
    """Read a table's rows as blocks of items. A single column gives scalars or texts."""
    may_be_text = dialect.text or not holds_numbers(text, dialect)
    table = _with_text(text, dialect, reading) if may_be_text else None
    blocks = (table or _of_numbers(text, dialect, reading)).blocks()
    return (block._replace(progress=text.progress) for block in blocks)


def sheet_blocks(rows: list[Row], dialect: Dialect, reading: ReadOptions) -> Iterator[FileBatch]:
    """Read a worksheet's rows as blocks of items. They are in memory, and split into cells."""
    start = find_text(head := _head([rows]), dialect, reading.by_name)
    above = find_body(head, dialect.header)[0] if start is None else head[:start]
    return _Table(lambda: [rows], above, "\t", dialect, reading, start is not None).blocks()


def holds_numbers(text: TextFile, dialect: Dialect) -> bool:
    """Return whether the first rows of a file can be read as a table of numbers."""
    with suppress(InputError):
        table = _of_numbers(text, dialect, ReadOptions())
        return not table.texts and bool(next(table.blocks()))
    return False


def _of_numbers(text: TextFile, dialect: Dialect, reading: ReadOptions) -> "_Table":
    """Find a table by where its numbers begin."""
    stated = stated_delimiter(text.sample, dialect.delimiter)
    delimiter = stated or delimiter_of_numbers(text.sample)

    def groups() -> Iterator[list[Row]]:
        return row_groups(text.chunks(), delimiter)

    above, body = find_body(_head(groups()), dialect.header)
    if dialect.delimiter is None and is_one_column(above, body, delimiter, dialect.decimal):
        delimiter = ";"
        above, body = find_body(_head(groups()), dialect.header)
    return _Table(groups, above, delimiter, dialect, reading)


def _with_text(text: TextFile, dialect: Dialect, reading: ReadOptions) -> "_Table | None":
    """Find a table by the names of its columns, if the function is to get one of text."""
    delimiter = stated_delimiter(text.sample, dialect.delimiter) or delimiter_of_text(text.sample)
    head = _head(row_groups(text.chunks(), delimiter, has_text=True))
    if (start := find_text(head, dialect, reading.by_name)) is None:
        return None
    # Spaces around a text belong to it, unless the file pads every cell with them.
    first = "".join(text.sample[head[max(start - 1, 0)].number - 1 :][:1])
    is_padded = delimiter == " " or bool(re.match(rf'[^"]*?{re.escape(delimiter)} ', first))

    def groups() -> Iterator[list[Row]]:
        return row_groups(text.chunks(), delimiter, True, is_padded)

    return _Table(groups, head[:start], delimiter, dialect, reading, True, is_padded)


def _head(groups: Iterable[list[Row]]) -> list[Row]:
    """Return a table's first rows, stripped. Its layout is inferred from them."""
    (least, most), head = _HEAD_ROWS, list[Row]()
    for group in groups:
        head += map(Row.stripped, group[: most - len(head)])
        if len(head) >= least:
            break
    return head


class _Table:
    """Converts the rows below those `above`, which are a title and a header, to items."""

    def __init__(
        self,
        groups: Groups,
        above: list[Row],
        delimiter: str,
        dialect: Dialect,
        reading: ReadOptions,
        has_text: bool = False,
        is_padded: bool = True,
    ) -> None:
        self._groups, self._start = groups, above[-1].number if above else 0
        self._reading, self._has_text, self._is_padded = reading, has_text, is_padded
        self._least_cells = max(len(above[-1].cells), 2) if above and dialect.keep else math.inf
        head = _head(self._body())
        self._width = usual_width(head or above[-1:])
        headers = [row for row in above if may_name_columns(row, self._width)]
        self._names = names = headers[-1] if headers else Row(0, [])
        self._check_widths([] if reading.skips_errors else head)
        if headers and len(names.cells) < self._width:
            raise InputError(
                f"row {head[0].number}, column {extent_of(names.cells) + 1}: the rows have "
                f"{self._width} cells but the line above them has {extent_of(names.cells)}; "
                "remove it if it is a title"
            )
        columns = range(max(self._width, extent_of(names.cells)))
        present = [c for c in columns if names.cell(c) or any(row.cell(c) for row in head)]
        self._unused = [] if dialect.columns else sorted({*columns} - {*present})
        self._chosen, self._kept, stated = select(dialect, present, [row.cells for row in headers])
        if not head:
            raise NoRows({name: [] for name in self._kept})
        if dialect.columns is None and headers and not names.cell(first := self._chosen[0]):
            raise InputError(
                f"row {names.number}, column {first + 1}: this column has no name, like a saved "
                f"index; leave it out with --columns ^{first + 1}, or choose with --columns"
            )
        self._by_name = bool(headers) and reading.by_name()
        is_named = self._by_name or bool(named_terms(dialect.columns))
        self.texts = {*self._chosen} & {*stated}
        self.texts |= self._text_among({*self._chosen} - self.texts if is_named else set())
        self._numeric = [column for column in self._chosen if column not in self.texts]
        self._numbers = NumberColumns(
            self._numeric,
            names,
            delimiter,
            dialect.decimal,
            reading.takes_gaps or bool(self.texts),
            head,
            lambda: itertools.chain.from_iterable(self._body()),
        )

    def blocks(self) -> Iterator[FileBatch]:
        """Convert all rows to blocks."""

        def groups() -> Iterator[list[Row]]:
            for group, later in itertools.pairwise(itertools.chain(self._body(), [[]])):
                self._last = (later or group)[-1]
                yield group

        return converted(groups(), self._batch, lambda rows: rows[0].number, self._reading)

    def _body(self) -> Iterator[list[Row]]:
        for group in self._groups():
            rows = [
                row
                for row in group
                if row.number > self._start
                and (row.cells[0][:1] != "#" or not self._is_comment(row))
            ]
            if rows:
                yield rows

    def _is_comment(self, row: Row) -> bool:
        """Return whether to skip a row. A full row may be an item whose kept id starts with #."""
        return not (self._has_text or len(row.cells) >= self._least_cells) and is_comment(row)

    def _text_among(self, columns: set[int]) -> set[int]:
        """Find the columns in which most cells that are filled are not numbers.

        The first such cells decide. A text that comes among numbers later is an error, so where
        errors are skipped, a column of digits is read on until it is clear that such texts are few.
        """
        texts, digits, numbers = Counter[int](), Counter[int](), Counter[int]()
        undecided = columns
        for rows in self._body() if columns else ():
            for column in undecided:
                cells = [cell.strip() for cell in cells_of(rows, [column])]
                others = [cell for cell in cells if not cell.isdecimal()]
                # An amount such as $5 is a faulty number, and does not make its column text.
                filled = [is_number(cell.strip("$€£% ")) for cell in others if not is_gap(cell)]
                digits[column] += len(cells) - len(others)
                numbers[column] += len(cells) - len(others) + sum(filled)
                texts[column] += len(filled) - sum(filled)
            undecided = {
                c
                for c in undecided
                if texts[c] <= digits[c] == numbers[c]
                and (self._reading.skips_errors or not digits[c])
            }
            if not undecided:
                break
        for c in sorted(columns):
            if _STRAY * (texts[c] + digits[c]) < texts[c] <= digits[c] == numbers[c]:
                name = name_of(c, [self._names.cells])
                raise InputError(f"the column {name!r:.40} mixes digits and text; {TEXT_HINT}")
        return {column for column in columns if texts[column] > numbers[column]}

    def _batch(self, rows: list[Row]) -> FileBatch:
        self._check_widths(rows)
        for column in self._unused:
            if row := next((row for row in rows if row.cell(column).strip()), None):
                raise InputError(
                    f"row {row.number}, column {column + 1}: this column has no name, and is "
                    "empty in the first rows; choose the columns with --columns"
                )
        if rows[-1] is self._last:
            self._check_no_totals(rows[-1].stripped())
        numbers = iter(self._numbers.values(rows).T if self._numeric else ())
        columns = [
            self._text(rows, column, self._is_padded) if column in self.texts else next(numbers)
            for column in self._chosen
        ]
        names = [name_of(column, [self._names.cells]) for column in self._chosen]
        kept = {name: self._text(rows, column, True) for name, column in self._kept.items()}
        items = side_by_side(names, columns, self._by_name)
        return FileBatch(items, kept, [row.number for row in rows])

    def _text(self, rows: list[Row], column: int, strips: bool) -> list[str]:
        altered = (row for row in rows if row.unquoted and row.cell(column) in row.unquoted)
        if row := next(altered, None):
            raise InputError(
                f"row {row.number}, column {column + 1}: the text {row.cell(column)!r:.40} would "
                "lose its quotes; double them and quote the cell"
            )
        cells = cells_of(rows, [column])
        return (
            [getattr(cell, "shown", "") or str.strip(cell) for cell in cells] if strips else cells
        )

    def _check_widths(self, rows: list[Row]) -> None:
        width, most = self._width, max(self._width, len(self._names.cells))
        for row in (row for row in rows if not width <= len(row.cells) <= most):
            if (extent := extent_of(row.stripped().cells)) > most or len(row.cells) < width:
                raise InputError(
                    f"row {row.number}, column {min(extent, width) + 1}: "
                    f"this row has {extent} cells and most have {width}"
                )

    def _check_no_totals(self, last: Row) -> None:
        column = next((n for n, cell in enumerate(last.cells) if cell), 0)
        if column not in self.texts and _TOTALS.fullmatch(last.cells[column]):
            raise InputError(f"row {last.number}, column {column + 1}: remove this row of totals")
