"""Writing results as .npy, .npz and .safetensors in blocks, which their libraries cannot do."""

import json
import math
import zipfile
from typing import IO, Any

import numpy as np

from bacc._files.blocks import BLOCK_BYTES
from bacc._files.contents import with_nan
from bacc._files.output.table import ResultTable
from bacc_common.batch.arrays import holds_integers
from bacc_common.errors import InputError


def write_npy(file: IO[bytes], table: ResultTable) -> None:
    """Write a .npy file. Several columns, or named ones, become the fields of a record array."""
    types = _entry_types(table)
    if not (table.is_named or table.kept):
        [(name, entry)] = types.items()
        _write_header(file, entry, table.rows)
        _write_column(file, table, name, entry)
        return
    _write_header(file, record := np.dtype([*types.items()]), table.rows)
    step = _rows_at_a_time(record)
    for block in table.blocks():
        columns = {name: with_nan(table.flat(name, column)) for name, column in block.items()}
        for start in range(0, count := len(columns[next(iter(columns))]), step):
            records = np.empty(min(step, count - start), record)
            for name, column in columns.items():
                records[name] = column[start : start + step]
            file.write(records.tobytes())


def write_npz(file: IO[bytes], table: ResultTable) -> None:
    """Write a .npz file with an array for each column."""
    with zipfile.ZipFile(file, "w") as archive:
        for name, entry in _entry_types(table).items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                _write_header(member, entry, table.counts[name])
                _write_column(member, table, name, entry)


def write_safetensors(file: IO[bytes], table: ResultTable) -> None:
    """Write a .safetensors file with a tensor for each output, widest type first for alignment."""
    if any(form.kind in ("text", "objects") for form in table.forms.values()):
        raise InputError("a .safetensors file cannot hold text labels; write .npz or .csv")
    types = sorted(_entry_types(table).items(), key=lambda pair: -pair[1].base.itemsize)
    header, end = {}, 0
    for name, entry in types:
        start, end, kind = end, end + table.counts[name] * entry.itemsize, entry.base.kind
        header[name] = {
            "dtype": "BOOL" if kind == "b" else f"{kind.upper()}{8 * entry.base.itemsize}",
            "shape": [table.counts[name], *entry.shape],
            "data_offsets": [start, end],
        }
    text = json.dumps(header, separators=(",", ":"))
    text += " " * (-len(text) % 8)
    file.write(len(text).to_bytes(8, "little") + text.encode())
    for name, entry in types:
        _write_column(file, table, name, entry)


def _entry_types(table: ResultTable) -> dict[str, np.dtype[Any]]:
    """Find each column's dtype, with the shape of one entry.

    Text is as wide as its longest entry. A null is NaN, so that it makes floats of integers.
    """
    numbers = {}
    for name, form in table.forms.items():
        if form.kind in ("null", "numbers"):
            numbers[name] = form.dtype
        if name in numbers and form.has_nulls and form.dtype.kind != "f":
            if not holds_integers("float64", form.largest):
                raise InputError(f"no array holds {name!r:.40}, with its nulls and long integers")
            numbers[name] = np.dtype(float)
    names = [*table.kept.values(), *table.forms]
    widths = {name: 1 for name in names if name not in numbers}
    for block in table.blocks() if widths else ():
        for name, width in widths.items():
            widths[name] = max([width, *map(len, table.flat(name, block[name]).flat)])
    bases = numbers | {name: np.dtype(f"U{width}") for name, width in widths.items()}
    shapes = {name: form.shape for name, form in table.forms.items()}
    return {name: np.dtype((bases[name], shapes.get(name, ()))) for name in names}


def _write_header(file: IO[bytes], entry: np.dtype[Any], count: int) -> None:
    described = np.lib.format.dtype_to_descr(entry.base)
    text = ascii({"descr": described, "fortran_order": False, "shape": (count, *entry.shape)})
    version, size_bytes = (1, 2) if len(text) < 2**16 - 64 else (2, 4)
    text = text.ljust(64 * math.ceil((len(text) + 9 + size_bytes) / 64) - 9 - size_bytes) + "\n"
    file.write(np.lib.format.magic(version, 0) + len(text).to_bytes(size_bytes, "little"))
    file.write(text.encode())


def _write_column(file: IO[bytes], table: ResultTable, name: str, entry: np.dtype[Any]) -> None:
    step = _rows_at_a_time(entry)
    for block in table.blocks():
        column = with_nan(table.flat(name, block[name]))
        for start in range(0, len(column), step):
            file.write(np.asarray(column[start : start + step], entry.base).tobytes())


def _rows_at_a_time(entry: np.dtype[Any]) -> int:
    return max(BLOCK_BYTES // max(entry.itemsize, 1), 1)
