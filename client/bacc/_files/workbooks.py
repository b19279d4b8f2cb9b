"""Excel workbooks. A sheet becomes rows of text, so that it is read as any other table is."""

import datetime
import io
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from bacc._files.batches import FileBatch, check_unpacked, table_library
from bacc._files.tables import Dialect, from_rows
from bacc._files.text import Row
from bacc_common.errors import InputError

WORKBOOK_PART = "xl/workbook.xml"


class _Number(str):
    """The text of a cell that holds a number, whose decimal mark is thus known."""


def read_workbook(data: bytes, sheet: str | None, dialect: Dialect, limit: int) -> FileBatch:
    """Formulas count with the values that were saved for them. None is ever evaluated."""
    openpyxl = table_library("openpyxl", "workbooks")
    try:
        # An archive's reader never gives more than a member declares.
        check_unpacked(
            sum(m.file_size for m in zipfile.ZipFile(io.BytesIO(data)).infolist()), limit
        )
        with warnings.catch_warnings(action="ignore"):  # about styles and the like
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            rows = [*_rows(_choose(book.worksheets, sheet), limit)]
    except InputError:
        raise
    except Exception as error:  # the parsers raise all sorts for a damaged file
        raise InputError(f"it is truncated or damaged: {error}") from None
    width = max((len(row.cells) for row in rows), default=0)
    check_unpacked(8 * width * len(rows), limit)
    for row in rows:
        if dialect.decimal == ",":  # which is said of numbers that were typed as text
            row.cells[:] = (c.replace(".", ",") if isinstance(c, _Number) else c for c in row.cells)
        row.cells.extend([""] * (width - len(row.cells)))
    return from_rows(rows, "\t", replace(dialect, delimiter="\t"))


def _choose(sheets: list[Any], name: str | None) -> Any:
    for sheet in sheets:
        sheet.reset_dimensions()  # some programs state wrong ones
    if name is None:
        sheets = [s for s in sheets if s.sheet_state == "visible" and next(_rows(s, 2**62), None)]
        if not sheets:
            raise InputError("it is empty")
    chosen = [sheet for sheet in sheets if name in (None, sheet.title)]
    if len(chosen) != 1:
        raise InputError(f"choose one of its sheets with --key: {[s.title for s in sheets]!r:.300}")
    return chosen[0]


def _rows(sheet: Any, limit: int) -> Iterator[Row]:
    size = 0
    for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
        check_unpacked(size := size + 8 * len(values), limit)
        cells = [*map(_text, values)]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield Row(number, cells)


def _text(value: Any) -> str:
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, int | float):
        return _Number(value)
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    return "" if value is None else str(value).strip()
