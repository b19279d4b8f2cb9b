"""Parsing numbers as people write them, with a decimal point or a decimal comma."""

import re

_GROUP_MARKS = " \u00a0\u202f\u2009'\u2019"


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?P<mark>[{thousands}{_GROUP_MARKS}])\d{{3}}(?:(?P=mark)\d{{3}})*"
    digits = rf"(?:(?:\d+|{grouped})(?:[{decimal}]\d*)?|[{decimal}]\d+)"
    return re.compile(rf"[-+\u2212]?{digits}(?:[eE][-+\u2212]?\d+)?", re.ASCII)


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_TO_PYTHON = {
    ".": str.maketrans("\u2212", "-", "," + _GROUP_MARKS),
    ",": str.maketrans("\u2212,", "-.", "." + _GROUP_MARKS),
}
_GAPS = {"", "nan", "-nan", "na", "n/a", "#n/a", "<na>", "null", "none", "\\n"}
_FAILED_NUMBER = re.compile(
    r"[-+]?(nan|inf|infinity|n/?a|null|none|#[a-z/0]+[!?]|#n/a|[-?])"
    r"|[-+(<>~'$€£ ]*[\d.,]*\d[\d.,:/ -]*[^\d\s]{0,2}[\d.,]*",
    re.IGNORECASE,
)


class Number(str):
    """The text of a workbook's cell that holds a number, to which no decimal mark applies."""

    shown = ""
    """What the cell shows, if that differs. A postcode may have its zeros only in the format."""

    def strip(self, chars: str | None = None) -> str:
        return self


def parse(cell: str, decimal: str) -> float | None:
    """Parse a cell with that decimal mark, or return None if it is not a number."""
    if isinstance(cell, Number):
        return float(cell)
    if _PATTERNS[decimal].fullmatch(cell):
        return float(cell.translate(_TO_PYTHON[decimal]))
    return None


def is_number(cell: str) -> bool:
    """Return whether a cell is a number with either decimal mark."""
    return bool(_PATTERNS["."].fullmatch(cell) or _PATTERNS[","].fullmatch(cell))


def is_gap(cell: str) -> bool:
    """Return whether a cell is empty, or holds a usual mark for a missing value, such as "NA"."""
    return cell.lower() in _GAPS


def is_meant_as_number(cell: str) -> bool:
    """Return whether a cell is a number or a failed one, such as "NaN", "#DIV/0!" or "1.2.3".

    Such cells, and others like "5%", must not be mistaken for column names.
    """
    return is_number(cell) or (len(cell) < 40 and bool(_FAILED_NUMBER.fullmatch(cell)))
