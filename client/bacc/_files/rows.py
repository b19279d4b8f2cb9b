"""Splitting a table's lines into rows of cells, by its delimiter and its quotes."""

import csv
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

from bacc._files.numbers import is_number
from bacc_common.errors import InputError

_SAMPLE_ROWS = 200
_SEP_LINE = re.compile(r'"?sep=(.)"?[;,\t]*(?=[\r\n])', re.IGNORECASE)
_LONGEST_CELL = 2**27  # characters, which is also how far an open quote is followed


@dataclass(slots=True)
class Row:
    """One row of a table, with its place in the file for error messages."""

    number: int
    """The line of the file on which the row starts, from 1."""
    cells: list[str]
    unquoted: Sequence[str] = ()
    """The cells like `"Big" Joe`, whose quotes were lost in reading them."""

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    def stripped(self) -> "Row":
        return Row(self.number, [cell.strip() for cell in self.cells])


def cells_of(rows: list[Row], columns: list[int]) -> list[str]:
    """List the cells of some columns, row by row. A row that is too short has empty ones."""
    try:
        return [row.cells[column] for row in rows for column in columns]
    except IndexError:
        return [row.cell(column) for row in rows for column in columns]


def stated_delimiter(sample: list[str], given: str | None) -> str | None:
    """Return the delimiter that the user has `given`, or else the one in Excel's `sep=` line."""
    declared = _SEP_LINE.match(sample[0]) if sample else None
    delimiter = given or (declared[1] if declared else given)
    delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(delimiter or "", delimiter)
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise InputError(
            f"the delimiter must be one character, 'tab' or 'space', not {delimiter!r}"
        )
    return delimiter


def sample_rows(sample: list[str], delimiter: str) -> list[Row]:
    """Split a file's first lines into stripped rows, as far as that works with this delimiter."""
    rows: list[Row] = []
    with suppress(InputError):
        groups = row_groups(([line] for line in sample), delimiter)
        rows += itertools.islice(
            map(Row.stripped, itertools.chain.from_iterable(groups)), _SAMPLE_ROWS
        )
    return rows


def row_groups(
    chunks: Iterable[list[str]], delimiter: str, has_text: bool = False, is_padded: bool = True
) -> Iterator[list[Row]]:
    """Yield the rows that are not blank, about as many at a time as a chunk of lines has.

    If the table `is_padded`, spaces after a delimiter are not part of the cell.
    """
    chunk, end = list[str](), 0  # the lines at hand, and the number of the last

    def lines() -> Iterator[str]:
        nonlocal chunk, end
        for chunk in chunks:
            if not end and _SEP_LINE.match(chunk[0]):
                chunk = ["\n", *chunk[1:]]
            if delimiter == " ":  # in NumPy's header, the mark is not a column
                chunk = [re.sub(r"^# +(\S+)", r'"# \1"', line.strip()) + "\n" for line in chunk]
            end += len(chunk)
            yield from chunk

    csv.field_size_limit(_LONGEST_CELL)
    reader = csv.reader(lines(), delimiter=delimiter, skipinitialspace=is_padded, strict=True)
    group, number, due = list[Row](), 1, 0
    while True:
        try:
            row = Row(number, next(reader))
        except StopIteration:
            break
        except csv.Error as error:
            if reader.line_num > number or "limit" in str(error):
                raise InputError(f"row {number}: {error}; is a quote not closed?") from None
            row = _with_stray_quotes(number, chunk[number - end - 1], delimiter, is_padded)
        last, cells = reader.line_num, row.cells
        if last > number and not has_text and any(_swallows(cell, delimiter) for cell in cells):
            raise InputError(f"row {number}: a quote is not closed, and takes in the rows below")
        # Quotes are how a table of text, or of one column, spells a row of empty cells.
        if "".join(cells).strip() or (
            (cells == [""] or not is_padded) and chunk[last - end - 1].startswith('"')
        ):
            group.append(row)
        if (number := last + 1) > (due := due or end):
            yield group
            group, due = [], 0
    yield group


def _with_stray_quotes(number: int, line: str, delimiter: str, is_padded: bool) -> Row:
    """Split a line in which a quote is followed by more of its cell, or is not closed."""
    if delimiter == "\t" and not is_padded:  # many programs write tabs, and never quote a cell
        return Row(number, line.rstrip("\r\n").split(delimiter))
    ends = rf"{re.escape(delimiter)}\r\n"
    quoted = re.findall(rf'(?<![^{ends}]) *+"((?:[^"]++|"")*+)("[^{ends}]*|\Z)', line)
    if not all(rest for _, rest in quoted):
        raise InputError(f"row {number}: the file ends within a cell; is a quote not closed?")
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=is_padded))
    lost = [text.replace('""', '"') + rest[1:] for text, rest in quoted if rest[1:].strip()]
    return Row(number, cells, lost)


def _swallows(cell: str, delimiter: str) -> bool:
    """Return whether a cell of several lines seems to hold whole rows, as after an open quote."""
    later = cell.splitlines()[1:]
    return any(delimiter in line and any(map(is_number, line.split(delimiter))) for line in later)
