"""Writing results as CSV, TSV and JSON Lines. Numbers get the fewest digits that read back."""

import csv
import json
from collections.abc import Iterator
from types import SimpleNamespace
from typing import IO, Any

import numpy as np

from bacc._files.cells import json_values, to_json
from bacc._files.numbers import is_number
from bacc._files.output.forms import entries_of
from bacc._files.output.table import ResultTable
from bacc_common.batch.arrays import Array

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_CELLS = 2**16  # at a time
_OTHER_LINE_ENDS = "\x85\u2028\u2029"  # where some readers would split a line of JSON


def write_table(
    file: IO[bytes], table: ResultTable, delimiter: str = ",", header: bool = True
) -> None:
    """Write CSV or TSV with a flattened line for each item. Only named columns get a `header`."""

    def write(rows: list[list[str]]) -> None:
        # Some Pythons quote a carriage return only if it is in the line terminator.
        lines: list[str] = []
        csv.writer(SimpleNamespace(write=lines.append), delimiter=delimiter).writerows(rows)
        file.write("".join(f"{line[:-2]}\n" for line in lines).encode(errors="replace"))

    slices = _slices(table)
    if header and (table.is_named or table.kept):
        write([[*map(_guarded, [*table.kept.values(), *table.header()])]])
    for columns in slices:
        write(np.hstack([_cells(table.flat(name, own)) for name, own in columns.items()]).tolist())
    file.flush()


def write_json_lines(file: IO[bytes], table: ResultTable) -> None:
    """Write an object for each item, in strict JSON where NaN and infinity become null."""
    for columns in _slices(table):
        members = []
        for name, column in columns.items():
            key = json.dumps(name, ensure_ascii=False)
            members.append([f"{key}: {entry}" for entry in _json_entries(table, name, column)])
        text = "".join(f"{{{', '.join(row)}}}\n" for row in zip(*members, strict=True))
        for end in _OTHER_LINE_ENDS:
            text = text.replace(end, f"\\u{ord(end):04x}")
        file.write(text.encode(errors="backslashreplace"))


def _slices(table: ResultTable) -> Iterator[dict[str, Any]]:
    """Cut the table into pieces that stay small when they are converted to text."""
    step = min(max(_CELLS // max(len(table.header()), 1), 1), max(table.rows, 1))
    return (
        {name: column[start : start + step] for name, column in block.items()}
        for block in table.blocks()
        for start in range(0, len(next(iter(block.values()))), step)
    )


def _cells(column: Array) -> Array:
    is_text = column.dtype == object
    cells = [*map(_guarded, column.flat)] if is_text else np.ma.filled(column.astype(str), "")
    return np.array(cells, object).reshape(len(column), -1)


def _guarded(text: str) -> str:
    """Prefix an apostrophe to text that a spreadsheet would otherwise run as a formula."""
    is_risky = text.lstrip(" ").startswith(_FORMULA_STARTS) and not is_number(text)
    return f"'{text}" if is_risky else text


def _json_entries(table: ResultTable, name: str, column: Any) -> list[str]:
    if (form := table.forms.get(name)) is None:
        return [*map(_strict, json_values(column, name))]
    if form.kind != "numbers" or not column.size:
        return [*map(_strict, entries_of(column))]
    cells = np.where(column, "true", "false") if column.dtype == bool else column.astype(str)
    texts = np.where(np.ma.filled(np.isfinite(column), False), cells, "null").ravel().tolist()
    for size in reversed(form.shape):
        texts = [f"[{', '.join(texts[at : at + size])}]" for at in range(0, len(texts), size)]
    return list(texts)


def _strict(entry: Any) -> str:
    text = to_json(entry)
    if "NaN" in text or "Infinity" in text:
        return json.dumps(json.loads(text, parse_constant=lambda _: None), ensure_ascii=False)
    return text
