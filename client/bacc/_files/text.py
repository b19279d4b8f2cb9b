"""From a table file's bytes to rows of cells: its encoding and its delimiter."""

import codecs
import csv
import io
import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

from bacc._files.numbers import is_number
from bacc_common.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_DELIMITERS = "\t;|, "
_SAMPLE_ROWS = 200
_SEP_LINE = re.compile(r'"?sep=(.)"?[;,\t]*(?=[\r\n])', re.IGNORECASE)


class Row(NamedTuple):
    number: int
    """The line of the file on which the row starts, from 1."""
    cells: list[str]


def decode(data: bytes, encoding: str | None) -> tuple[str, bool]:
    """The text, and whether its code page is a guess. Numbers are the same in all of them."""
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    head = data[:4096]
    if not (encoding or marked) and head.count(0) > len(head) / 4:
        marked = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    named, guessed = encoding or marked, False
    try:
        text = data.decode(named or "utf-8")
    except LookupError:
        raise InputError(f"unknown encoding {encoding!r}") from None
    except UnicodeError as error:
        if named:
            raise InputError(f"it is not valid {named}: {error}") from None
        text, guessed = data.decode("cp1252", errors="replace"), True
    if "\0" in text:
        raise InputError(
            "it is neither a text table, a workbook, nor a Parquet, .npy, .npz or .safetensors file"
        )
    return text.replace("\ufeff", "").rstrip("\x1a"), guessed


def split(text: str, delimiter: str | None) -> tuple[list[Row], str]:
    """The rows that are not blank, and the delimiter."""
    if declared := _SEP_LINE.match(text):
        text, delimiter = text[declared.end() :], delimiter or declared[1]
    delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(delimiter or "", delimiter)
    if delimiter is None:
        delimiter = max(_DELIMITERS, key=lambda candidate: _fit(text, candidate))
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise InputError(
            f"the delimiter must be one character, 'tab' or 'space', not {delimiter!r}"
        )
    return list(_rows(text, delimiter, strict=True)), delimiter


def half_quoted(text: str, delimiter: str) -> Iterator[tuple[str, str]]:
    """Cells like `"Big" Joe`, as written and as read, which is without their quotes."""
    ends = rf"{re.escape(delimiter)}\r\n"
    for cell in re.finditer(rf'(?<![^{ends}]) *+"((?:[^"]++|"")*+)"([^{ends}]*)', text):
        if cell[2].strip():
            yield cell[0].strip(), (cell[1].replace('""', '"') + cell[2]).strip()


def _fit(text: str, delimiter: str) -> tuple[bool, float, bool]:
    """Whether the delimiter splits most rows into cells with numbers, and how cleanly."""
    try:
        rows = [
            row.cells for row in itertools.islice(_rows(text[: 2**20], delimiter), _SAMPLE_ROWS)
        ]
    except InputError:
        return False, 0.0, False
    numeric = [cells for cells in rows if any(map(is_number, cells))]
    body = [cells for cells in numeric if len(cells) > 1]
    if not body or len(body) < len(numeric) * (0.6 if delimiter == " " else 0.5):
        return False, 0.0, delimiter == ","
    filled = [cell for cells in rows for cell in cells if cell]
    share = sum(map(is_number, filled)) / len(filled)
    # Spaces and commas also occur inside cells, so tabs and semicolons need less to win.
    strong = delimiter in "\t;|" and len(body) >= len(rows) / 2
    return True, share + strong - (delimiter == " ") / 2, False


def _rows(text: str, delimiter: str, *, strict: bool = False) -> Iterator[Row]:
    lines = io.StringIO(text, newline="")
    source = (line.strip() for line in lines) if delimiter == " " else lines
    reader = csv.reader(source, delimiter=delimiter, skipinitialspace=True)
    number = 1
    try:
        for cells in reader:
            stripped = [cell.strip() for cell in cells]
            if delimiter == " " and stripped[:1] == ["#"] and len(stripped) > 1:
                stripped[:2] = [f"# {stripped[1]}"]  # NumPy's header: the mark is not a column
            if strict and reader.line_num > number and any(_swallows(c, delimiter) for c in cells):
                raise InputError(
                    f"row {number}: a quote is not closed, and takes in the rows below"
                )
            # A lone "" is how a table of one column spells an empty cell.
            if any(stripped) or (cells == [""] and '""' in text):
                yield Row(number, stripped)
            number = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"row {number}: {error}; is a quote not closed?") from None


def _swallows(cell: str, delimiter: str) -> bool:
    """Whether a cell of several lines holds what look like whole rows of the table."""
    later = cell.splitlines()[1:]
    return any(delimiter in line and any(map(is_number, line.split(delimiter))) for line in later)
