"""Reading a text file in which each line is an item."""

import re
from collections import Counter
from collections.abc import Iterator

from bacc._files.blocks import BLOCK_BYTES
from bacc._files.contents import Dialect, FileBatch, NoRows, ReadOptions
from bacc._files.numbers import is_meant_as_number
from bacc._files.rows import sample_rows
from bacc._files.tables import holds_numbers
from bacc._files.text import TextFile
from bacc_common.errors import InputError

_SAMPLE_LINES = 200
_MOST = 0.8  # of the lines of a table have the same number of cells


def is_prose(text: TextFile, dialect: Dialect) -> bool:
    """Return whether a file is plain text, with no sign of a table in it or in the flags."""
    lines = [line for line in text.sample if line.strip()][:_SAMPLE_LINES]
    if not lines or dialect != Dialect(encoding=dialect.encoding) or holds_numbers(text, dialect):
        return False
    words = [[*filter(None, re.split(r'[\s;|,"]+', line))] for line in lines]
    if 2 * sum(all(map(is_meant_as_number, own)) for own in words) >= len(lines):
        return False
    return not any(_has_columns(lines, delimiter) for delimiter in "\t;|,")


def line_blocks(text: TextFile, dialect: Dialect, reading: ReadOptions) -> Iterator[FileBatch]:
    """Read each line as an item, without its line ending. Only trailing blank lines are dropped."""
    if (dialect.columns, dialect.keep, dialect.text) != (None, None, None):
        raise InputError("its lines are the items, so it has no columns to choose or to keep")
    done, lines = 0, list[str]()
    for chunk in text.chunks(BLOCK_BYTES // 2):
        lines += [line.rstrip("\r\n") for line in chunk]
        count = next((n for n in range(len(lines), 0, -1) if lines[n - 1].strip()), 0)
        if (skip := max(reading.skip - done, 0)) < count:
            rows = range(done + skip + 1, done + count + 1)
            yield FileBatch(lines[skip:count], {}, rows, text.progress)
        done, lines = done + count, lines[count:]
    if not done:
        raise NoRows


def _has_columns(lines: list[str], delimiter: str) -> bool:
    """Return whether the delimiter splits most lines into the same number of cells.

    A comma or a semicolon that a space follows is taken as part of a sentence.
    """
    lines = [line.replace(f"{delimiter} ", " ") if delimiter in ",;" else line for line in lines]
    widths = Counter(len(row.cells) for row in sample_rows(lines, delimiter))
    [(width, count)] = widths.most_common(1) or [(0, 0)]
    return width > 1 and count >= _MOST * widths.total()
