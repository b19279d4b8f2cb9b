"""Reading Excel workbooks. A sheet becomes rows of text, which are read like any other table."""

import bisect
import datetime
import re
import warnings
import zipfile
from collections.abc import Iterator
from decimal import Decimal
from itertools import pairwise
from typing import IO, Any

from bacc._files.contents import Dialect, FileBatch, NoRows, ReadOptions
from bacc._files.libraries import check_unpacked, damage_named, table_library
from bacc._files.numbers import Number
from bacc._files.rows import Row
from bacc._files.tables import sheet_blocks
from bacc_common.errors import InputError

WORKBOOK_PART = "xl/workbook.xml"
_WHAT = "workbooks"
_TO_BE_CALCULATED = re.compile(rb"""fullCalcOnLoad=["'](1|true)""")
_MERGED = re.compile(rb"""mergeCell\s+ref=["']([A-Z\d:]+)""")
_TOTAL = re.compile(
    r"=(?:SUM\(|AVERAGE\(|SUBTOTAL\(\d+,)(?:([A-Z]+)\d+:\1(\d+)|\w*\[[^@\[\]]+\])\)"
)
_ZEROS = re.compile(r"0[0 -]*0")
_CONTROL = re.compile(r"_x(00[01][0-9A-F])_")

Formulas = dict[tuple[int, int], Any]
"""The cells that have a formula, by their row and column from 1."""


def workbook_blocks(file: IO[bytes], dialect: Dialect, reading: ReadOptions) -> Iterator[FileBatch]:
    """Read one sheet as blocks of items. Formulas give their saved values, and never run."""
    excel, formulas = table_library("openpyxl.reader.excel", _WHAT), Formulas()
    with damage_named(), warnings.catch_warnings(action="ignore"):  # about styles and the like
        # An archive's reader never gives more than a member declares.
        archive = zipfile.ZipFile(file)
        check_unpacked(sum(member.file_size for member in archive.infolist()), reading.limit)
        (reader := excel.ExcelReader(file, read_only=True)).read()
        sheet = _choose(reader.wb.worksheets, dialect.key)
        rows = [*_rows(sheet, reading.limit, formulas)]
        if formulas:  # openpyxl gives either them or their values
            _check_no_totals(formulas, rows[-1].number)
            saved = excel.load_workbook(file, read_only=True, data_only=True)[sheet.title]
            rows = [*_rows(saved, reading.limit, formulas)]
            _check_calculated(formulas, bool(_TO_BE_CALCULATED.search(archive.read(WORKBOOK_PART))))
        # While it streams, openpyxl does not report merged cells.
        [part] = [
            link.target for own, link in reader.parser.find_sheets() if own.name == sheet.title
        ]
        _fill_merged([span.decode() for span in _MERGED.findall(archive.read(part))], rows)
    width = max((len(row.cells) for row in rows), default=0)
    check_unpacked(8 * width * len(rows), reading.limit)
    _check_no_gaps(rows)
    for row in rows:
        row.cells.extend([""] * (width - len(row.cells)))
    return sheet_blocks(rows, dialect, reading)


def _choose(sheets: list[Any], name: str | None) -> Any:
    if name is None:
        sheets = [s for s in sheets if s.sheet_state == "visible" and any(_rows(s, 2**62, {}))]
        if not sheets:
            raise NoRows
    chosen = [sheet for sheet in sheets if name in (None, sheet.title)]
    if len(chosen) != 1:
        raise InputError(f"choose one of its sheets with --key: {[s.title for s in sheets]!r:.300}")
    return chosen[0]


def _rows(sheet: Any, limit: int, formulas: Formulas) -> Iterator[Row]:
    """Yield the rows that are not blank, and put the cells that have or had one in `formulas`."""
    sheet.reset_dimensions()  # some programs state wrong ones
    size = 0
    for number, values in enumerate(sheet.iter_rows(), 1):
        check_unpacked(size := size + 8 * len(values), limit)
        for column, cell in enumerate(values, 1):
            if cell.data_type == "f" or (formulas and (number, column) in formulas):
                formulas[number, column] = cell
        cells = [*map(_text, values)]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield Row(number, cells)


def _text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, int | float):
        if (shown := _shown(value, cell.number_format or "")) != (number := Number(value)):
            number.shown = shown
        return number
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    text = "" if value is None else str(value)
    return _CONTROL.sub(lambda escape: chr(int(escape[1], 16)), text).strip()


def _shown(value: float, style: str) -> str:
    """Write a number as text: a whole one with all its digits, and the zeros of its format."""
    if value % 1 or not 0 <= value < 1e21 or (style == "General" and isinstance(value, int)):
        return str(value)
    digits = str(int(Decimal(str(value))))
    if not _ZEROS.fullmatch(style := re.sub(r'[\\"]', "", style.partition(";")[0])):
        return digits
    digits = digits.zfill(places := style.count("0"))
    return digits[:-places] + style.replace("0", "{}").format(*digits[-places:])


def _check_calculated(saved: Formulas, stale: bool) -> None:
    """Refuse formulas that were never calculated.

    Libraries that write workbooks save no value for a formula, or save 0 for all formulas and ask
    for a recalculation.
    """
    zeros = stale and not any(cell.value for cell in saved.values())
    for (row, column), cell in saved.items():
        if cell.data_type == "n" and (cell.value is None or zeros):
            raise InputError(
                f"row {row}, column {column}: this formula has never been calculated; "
                "recalculate the workbook in a spreadsheet program, and save it"
            )


def _check_no_totals(formulas: Formulas, last: int) -> None:
    """Refuse a last row whose formula sums up its own column, whatever the row's label is."""
    for (row, column), cell in formulas.items():
        total = row == last and _TOTAL.fullmatch(str(cell.value).replace("$", ""))
        if total and (
            (total[1] == cell.column_letter and int(total[2]) < row)
            if total[1]
            else (row - 1, column) not in formulas
        ):
            raise InputError(f"row {row}, column {column}: remove this row of totals")


def _fill_merged(spans: list[str], rows: list[Row]) -> None:
    """Copy the value of a cell that spans several rows into each of those rows."""
    numbers = [row.number for row in rows]
    for span in spans:
        column, top, _, bottom = table_library("openpyxl.utils", _WHAT).range_boundaries(span)
        spanned = rows[bisect.bisect_left(numbers, top) : bisect.bisect_right(numbers, bottom)]
        if spanned and spanned[0].number == top and len(spanned[0].cells) >= column:
            for row in spanned[1:]:
                row.cells.extend([""] * (column - len(row.cells)))
                row.cells[column - 1] = spanned[0].cells[column - 1]


def _check_no_gaps(rows: list[Row]) -> None:
    """Refuse a blank row within a single column of numbers, as skipping it would shift results."""
    if any(any(row.cells[:-1]) for row in rows):
        return
    for above, below in pairwise(rows):
        numbers = all(isinstance(row.cells[-1], Number) for row in (above, below))
        if numbers and below.number > above.number + 1:
            raise InputError(
                f"row {above.number + 1}, column {len(above.cells)}: the cell is empty"
            )
