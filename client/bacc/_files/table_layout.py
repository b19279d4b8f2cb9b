"""Detecting where a table's title and header end, and where its items begin."""

import re
from collections import Counter
from collections.abc import Callable

from bacc._files.columns import choose_columns, named_terms
from bacc._files.contents import Dialect, NoRows
from bacc._files.numbers import is_gap, is_meant_as_number, is_number, parse
from bacc._files.rows import Row, sample_rows
from bacc_common.errors import InputError

_PREAMBLE_ROWS = 30
_NO_TWO_INTEGERS = re.compile(r"-0,.*|.*,0\d.*")


def is_comment(row: Row) -> bool:
    """Return whether a row is a comment to skip."""
    cells = row.stripped().cells
    return (cells[0] == "#" or cells[0].startswith("# ")) and not any(map(is_number, cells))


def extent_of(cells: list[str]) -> int:
    """Count a row's cells, without the empty ones that trailing delimiters make."""
    return next((n for n in range(len(cells), 0, -1) if cells[n - 1]), 1)


def may_name_columns(row: Row, width: int) -> bool:
    """Return whether a row can be a header. In a table of several columns, one cell is a title."""
    return width == 1 or extent_of(row.cells) > 1


def usual_width(rows: list[Row]) -> int:
    """Return the most common number of cells in a row, preferring the larger in a tie."""
    counts = Counter(extent_of(row.cells) for row in rows)
    return max(counts, key=lambda width: (counts[width], width))


def find_body(rows: list[Row], header: bool | None) -> tuple[list[Row], list[Row]]:
    """Split off the title and the header. No row that could be an item is ever skipped."""
    rows = rows[:1] + [row for row in rows[1:] if not is_comment(row)]  # NumPy's header is one
    numeric = [row for row in rows[: 10 * _PREAMBLE_ROWS] if any(map(is_number, row.cells))]
    if not numeric:
        if not rows:
            raise NoRows
        last = rows[-1]
        if len(rows) == 1 and header is not False and not any(map(is_meant_as_number, last.cells)):
            return rows, []
        raise InputError(
            f"it holds no numbers: row {last.number}, column 1 is {last.cells[0]!r:.40}; "
            "for text, name its column with --columns, or say --lines"
        )
    width = usual_width(numeric)
    columns = [
        column
        for column in range(width)
        if sum(is_number(row.cell(column)) for row in numeric) >= len(numeric) / 2
    ]

    def fits(row: Row) -> list[bool]:
        return [is_meant_as_number(row.cell(column)) for column in columns]

    def filled(row: Row) -> list[bool]:
        return [bool(row.cell(column)) for column in columns]

    start, names = 0, None
    for position, row in enumerate(rows[:_PREAMBLE_ROWS]):
        if all(fits(row)):
            break
        # Below a header, with no blank line between, text is more likely a faulty item.
        adjoins = names is not None and row.number - rows[names].number == position - names
        lone_text = extent_of(row.cells) == 1 and not is_meant_as_number(row.cells[0] or "0")
        if not any(fits(row)) and (any(filled(row)) or lone_text):
            if adjoins and all(filled(row)) and not header:
                raise InputError(
                    f"row {row.number}, column {columns[0] + 1}: {row.cells[columns[0]]!r:.40} is "
                    "not a number; say --header if this row is part of it, or --text for a "
                    "column of text"
                )
            if all(filled(row)):
                start, names = position + 1, position
            elif not adjoins and (names is None or len(row.cells) < len(rows[names].cells)):
                start = position + 1
        elif not any(row.cells):
            names = None

    first = rows[start] if start < len(rows) else rows[-1]
    has_header = start > 0 and may_name_columns(rows[start - 1], width)
    if header and not has_header:
        start += 1
    elif header is False and has_header:
        start -= 1
    elif header is None and not has_header and _may_be_header(first, rows[start + 1 : start + 50]):
        raise _header_or_item(first)
    if start >= len(rows) > 1:
        raise InputError(f"row {first.number}: --header would take the only row of numbers")
    return rows[:start], rows[start:]


def _may_be_header(first: Row, below: list[Row]) -> bool:
    """Return whether a first row of numbers could be a header.

    pandas numbers unnamed columns from 0, and some tables have years as their column names.
    """
    cells = first.cells[: extent_of(first.cells)]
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


def is_one_column(
    preamble: list[Row], body: list[Row], delimiter: str, decimal: str | None
) -> bool:
    """Decide whether lines like "1,5" or "1 500" are one number each, or raise if it is unclear."""
    several = next((row for row in body if len(row.cells) > 1), None)
    if delimiter not in ", " or several is None or (delimiter, decimal) == (",", "."):
        return False
    mark = decimal or ("," if delimiter == "," else ".")
    if any(parse(delimiter.join(row.cells), mark) is None for row in body):
        return False
    unlike_integers = any(_NO_TWO_INTEGERS.fullmatch(",".join(row.cells)) for row in body)
    named = bool(preamble) and extent_of(preamble[-1].cells) == usual_width(body) > 1
    if decimal == delimiter or (not named and (decimal or unlike_integers)):
        return True
    if named and not unlike_integers:
        return False
    one, mark = ("--decimal ,", ",") if delimiter == "," else ("--delimiter ';'", "space")
    raise InputError(
        f"row {several.number}, column 1: {delimiter.join(several.cells)!r} could be one number "
        f"or two; say {one} for one or --delimiter {mark} for two"
    )


def is_text(body: list[Row], column: int) -> bool:
    """Return whether fewer than half of a column's non-empty cells are numbers."""
    filled = [cell for row in body if not is_gap(cell := row.cell(column).strip())]
    return 2 * sum(map(is_number, filled)) < len(filled)


def find_text(rows: list[Row], dialect: Dialect, by_name: Callable[[], bool]) -> int | None:
    """Count the rows of title and header if the function is to get text, or else give None."""
    if not rows:
        return None
    choice, width = dialect.text or dialect.columns, usual_width(rows)
    if not (terms := named_terms(choice) or dialect.text):
        first = next(n for n, row in enumerate(rows) if extent_of(row.cells) >= width)
        has_text = any(is_text(rows[first + 1 :], column) for column in range(width))
        is_header = dialect.header is not False and not any(map(is_number, rows[first].cells))
        return first + 1 if has_text and is_header and by_name() else None
    by_number = all(re.fullmatch(r"[\d-]+", term) for term in terms)
    for position, row in enumerate(rows[:_PREAMBLE_ROWS]):
        if not (may_name_columns(row, width) or by_number) or 2 * len(row.cells) < width:
            continue
        try:
            chosen = choose_columns(str(choice), range(max(width, len(row.cells))), [row.cells])
        except InputError:
            continue
        body = rows[position + 1 :]
        has_numbers = any(is_number(cell) for own in body or rows for cell in own.cells)
        if has_numbers and not (dialect.text or any(is_text(body or rows, c) for c in chosen)):
            return None
        return position + (not by_number or _has_header(row, body, dialect.header))
    if dialect.text or not any(is_number(cell) for row in rows for cell in row.cells):
        names = next((row for row in rows if len(row.cells) > 1), rows[0]).cells
        choose_columns(str(choice), range(len(names)), [names])  # to name a typo
    return None


def delimiter_of_numbers(sample: list[str]) -> str:
    """Guess a table's delimiter, as the one that splits the most cells into numbers."""

    def fit(delimiter: str) -> tuple[bool, float, bool]:
        rows = [row.cells for row in sample_rows(sample, delimiter)]
        numeric = [cells for cells in rows if any(map(is_number, cells))]
        body = [cells for cells in numeric if len(cells) > 1]
        if not body or len(body) < len(numeric) * (0.6 if delimiter == " " else 0.5):
            return False, 0.0, delimiter == ","
        filled = [cell for cells in rows for cell in cells if cell]
        share = sum(map(is_number, filled)) / len(filled)
        # Spaces and commas also occur inside cells, so tabs and semicolons need less to win.
        strong = delimiter in "\t;|" and len(body) >= len(rows) / 2
        return True, share + strong - (delimiter == " ") / 2, False

    return max("\t;|, ", key=fit)


def delimiter_of_text(sample: list[str]) -> str:
    """Guess a table's delimiter, as the one that gives most rows the same number of cells."""

    def fit(delimiter: str) -> tuple[float, bool]:
        widths = [len(row.cells) for row in sample_rows(sample, delimiter)]
        [(width, count)] = Counter(widths).most_common(1) or [(0, 0)]
        # In sentences that were saved without quotes, a space follows every delimiter.
        is_table = width > 1 and (
            widths[0] == width or re.search(rf"{re.escape(delimiter)}(?! )", "".join(sample))
        )
        return count / len(widths) if is_table else 0.0, delimiter == "\t"

    return max("\t;|,", key=fit)


def _has_header(first: Row, below: list[Row], header: bool | None) -> bool:
    """Decide whether the first row is a header, by whether it has text above a numeric column."""
    if header is not None:
        return header
    for column, cell in enumerate(first.cells):
        if below and cell.strip() and not is_text(below, column):
            return not is_number(cell.strip())
    raise _header_or_item(first)


def _header_or_item(first: Row) -> InputError:
    return InputError(
        f"row {first.number}, column 1: this row could be a header or an item; "
        "say --header or --no-header"
    )
