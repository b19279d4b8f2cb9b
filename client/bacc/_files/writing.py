"""Results as files. The suffix decides the format."""

import csv
import json
import math
import zipfile
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any, BinaryIO

import numpy as np
import safetensors.numpy

from bacc._files.atomic import check_writable, replacing
from bacc._files.contents import Kept, table_library
from bacc._files.numbers import is_number
from bacc._files.parquet import column_text, write_parquet
from bacc_common.data.arrays import Array
from bacc_common.data.batch import Batch, Fields, each, fields_of
from bacc_common.errors import InputError

KEY = "values"
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def check_output(path: Path, keeps: bool = False) -> None:
    """All that can be known before the job is run."""
    if (suffix := path.suffix.lower()) not in _SUFFIXES:
        raise InputError(f"cannot tell the format of {path}; end it in {', '.join(_SUFFIXES)}")
    if suffix == ".parquet":
        table_library("pyarrow", "Parquet files")
    if keeps and suffix == ".safetensors":
        raise InputError("a .safetensors file cannot hold the text of --keep; write .npz or .csv")
    check_writable(path)


def as_columns(values: Any) -> Batch:
    """A result's values as arrays. An entry of a list becomes JSON, unless all entries are text."""

    def plain(value: Any) -> Any:
        return value.tolist() if hasattr(value, "tolist") else repr(value)

    def column(output: Any) -> Array:
        if isinstance(output, np.ndarray) and output.dtype != object:
            return np.atleast_1d(output)
        if all(entry is None or isinstance(entry, str) for entry in output):
            return np.array([entry or "" for entry in output], str)
        try:
            return np.array([json.dumps(entry, default=plain) for entry in output], str)
        except TypeError as error:
            raise InputError(f"the function's results cannot be written as JSON: {error}") from None

    return each(column, values)


def write_array(path: Path, values: Batch, kept: Kept | None = None) -> None:
    check_output(path, bool(kept))
    with replacing(path) as file:
        if path.suffix.lower() == ".parquet":
            _count_rows([*_named(values).values(), *(kept or {}).values()])
            write_parquet(file, _named(values), _apart(kept or {}, values))
        else:
            text = object if path.suffix.lower() in (".csv", ".tsv") else str
            _WRITERS[path.suffix.lower()](file, with_kept(values, kept or {}, text))


def with_kept(values: Batch, kept: Kept, text: type = object) -> Batch:
    """The kept columns, followed by the outputs. As `str`, each cell is as large as the longest."""
    if not kept:
        return values
    columns = _apart(as_text(kept), values)
    return {name: np.array(own, text) for name, own in columns.items()} | _named(values)


def as_text(kept: Kept) -> dict[str, list[str]]:
    return {
        name: column if isinstance(column, list) else column_text(column, name)
        for name, column in kept.items()
    }


def _apart(kept: Kept, values: Batch) -> Kept:
    """The job has been run by now, so a name that an output has too is changed, not refused."""
    taken, apart = {*_named(values), *_header(_named(values))}, {}
    for name, column in kept.items():
        own = name
        while own in taken or own in apart or (own != name and own in kept):
            own = f"input_{own}"
        apart[own] = column
    return apart


def write_table(file: BinaryIO, values: Batch, delimiter: str = ",") -> None:
    """A line for each item, flattened, with the fewest digits that read back exactly.

    Named outputs get a header.
    """
    count = _count_rows(fields_of(values).values())
    tables = {name: a.reshape(count, -1 if count else 1) for name, a in fields_of(values).items()}

    def write(rows: list[list[str]]) -> None:
        # Some Pythons quote a carriage return only if it is in the line terminator.
        lines: list[str] = []
        csv.writer(SimpleNamespace(write=lines.append), delimiter=delimiter).writerows(rows)
        file.write("".join(f"{line[:-2]}\n" for line in lines).encode(errors="replace"))

    if isinstance(values, dict):
        write(_cells(np.array([_header(values)])).tolist())
    for start in range(0, count, 1024):
        write(
            np.hstack([_cells(table[start : start + 1024]) for table in tables.values()]).tolist()
        )


def _count_rows(columns: Iterable[Any]) -> int:
    """The number of rows that all columns have. A whole request's outputs may differ in it."""
    counts = set(map(len, columns))
    if len(counts) > 1:
        raise InputError(
            f"the outputs and kept columns have {sorted(counts)} rows, which make no table; "
            "write an .npz file"
        )
    return counts.pop()


def _header(outputs: Fields) -> list[str]:
    widths = {name: math.prod(array.shape[1:]) for name, array in outputs.items()}
    return [
        name if width == 1 else f"{name}_{column + 1}"
        for name, width in widths.items()
        for column in range(width)
    ]


def _cells(table: Array) -> Array:
    """Text that a spreadsheet would run as a formula gets the apostrophe that keeps it text."""
    if table.dtype.kind not in "UO":
        return table.astype(str)
    table = table.astype(str)
    risky = np.isin(np.strings.lstrip(table, " ").astype("U1"), _FORMULA_STARTS)
    risky[risky] = [not is_number(cell) for cell in table[risky].tolist()]
    return np.where(risky, np.strings.add("'", table), table)


def _named(values: Batch) -> Fields:
    return values if isinstance(values, dict) else {KEY: values}


def _write_npy(file: BinaryIO, values: Batch) -> None:
    """Named outputs become the fields of one record for each item."""
    if isinstance(values, dict):
        record = [(name, array.dtype, array.shape[1:]) for name, array in values.items()]
        records = np.empty(_count_rows(values.values()), record)
        for name, array in values.items():
            records[name] = array
        values = records
    np.save(file, np.asarray(values), allow_pickle=False)


def _write_npz(file: BinaryIO, values: Batch) -> None:
    """`np.savez` would take an output called "file" for its own argument."""
    with zipfile.ZipFile(file, "w") as archive:
        for name, array in _named(values).items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def _write_safetensors(file: BinaryIO, values: Batch) -> None:
    arrays = {name: np.ascontiguousarray(array) for name, array in _named(values).items()}
    if any(array.dtype.kind == "U" for array in arrays.values()):
        raise InputError("a .safetensors file cannot hold text labels; write .npz or .csv")
    file.write(safetensors.numpy.save(arrays))


_WRITERS: dict[str, Callable[[BinaryIO, Batch], None]] = {
    ".npy": _write_npy,
    ".npz": _write_npz,
    ".safetensors": _write_safetensors,
    ".csv": write_table,
    ".tsv": partial(write_table, delimiter="\t"),
}
_SUFFIXES = *_WRITERS, ".parquet"
