"""Parquet files. A column holds a number for each item, or a list of them such as an embedding."""

import json
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from decimal import Decimal
from typing import Any, BinaryIO

import numpy as np

from bacc._files.columns import choose_columns, split_kept
from bacc._files.contents import FileBatch, Kept, check_unpacked, table_library
from bacc._files.tables import Dialect
from bacc_common.data.arrays import Array, check_unrounded, largest_integer
from bacc_common.data.batch import Fields
from bacc_common.errors import InputError

_WHAT = "Parquet files"
_UNNAMED_INDEX = re.compile(r"__index_level_\d+__|__null_dask_index__")
_ROWS = 4096  # that are unpacked before the size is checked again
_LEAST_BYTES = {"BOOLEAN": 0.125, "INT64": 8, "DOUBLE": 8}  # of a value; the others have four


def read_parquet(data: bytes, dialect: Dialect, limit: int) -> FileBatch:
    arrow, parquet = table_library("pyarrow", _WHAT), table_library("pyarrow.parquet", _WHAT)
    with _damage_named(arrow):
        file = parquet.ParquetFile(arrow.BufferReader(data), page_checksum_verification=True)
        schema = file.schema_arrow
        index = (schema.pandas_metadata or {}).get("index_columns", ())
    if not (file.metadata.num_rows and schema.names):
        raise InputError("it has no rows")
    present, kept = split_kept(dialect.keep, range(len(schema.names)), [schema.names])
    # Other programs drop what pandas says about its index, but keep the column.
    indexes = {c for c, n in enumerate(schema.names) if n in index or _UNNAMED_INDEX.fullmatch(n)}
    present = [column for column in present if column not in indexes]
    if dialect.columns is not None:
        others = [*kept.values(), *indexes]
        present = choose_columns(dialect.columns, present, [schema.names], others)
    if not present:
        raise InputError("it has no column but its index and those that are kept")
    names = [schema.names[column] for column in dict.fromkeys([*present, *kept.values()])]
    if any(schema.names.count(name) > 1 for name in names):
        raise InputError("two of its columns have the same name")
    with _damage_named(arrow):
        table = arrow.Table.from_batches(_batches(file, names, limit))
    arrays = [_numbers(arrow, table[schema.names[c]], schema.names[c]) for c in present]
    carried = {name: table[schema.names[column]] for name, column in kept.items()}
    return FileBatch(_side_by_side(arrays, [schema.names[c] for c in present]), carried)


def write_parquet(file: BinaryIO, outputs: Fields, kept: Kept) -> None:
    arrow, parquet = table_library("pyarrow", _WHAT), table_library("pyarrow.parquet", _WHAT)
    columns = dict(kept)
    for name, array in outputs.items():
        columns[name] = arrow.array(array.ravel())
        for size in reversed(array.shape[1:]):
            columns[name] = arrow.FixedSizeListArray.from_arrays(columns[name], size)
    parquet.write_table(arrow.table(columns), file)


def column_text(column: Any, name: str) -> list[str]:
    """Each value with all its digits and no more. Lists and records become JSON."""
    arrow = table_library("pyarrow", _WHAT)
    types = arrow.types
    try:
        if types.is_dictionary(column.type):
            column = column.cast(column.type.value_type)
        if types.is_floating(column.type):
            cells = column.to_numpy().astype(str).tolist()
            nulls = column.is_null().to_pylist()
            return ["" if null else cell for cell, null in zip(cells, nulls, strict=True)]
        if types.is_duration(column.type) and column.type.unit == "ns":
            return ["" if n is None else f"{n} ns" for n in column.cast("int64").to_pylist()]
        if types.is_temporal(column.type) and not types.is_duration(column.type):
            # Python's own types have no nanoseconds.
            cells = column.cast(arrow.string()).to_pylist()
            return [re.sub(r"\.0+(?!\d)", "", cell or "") for cell in cells]
        cells = column.to_pylist()
        if any(isinstance(cell, bytes) for cell in cells):
            with suppress(UnicodeDecodeError):  # older programs save text as bytes
                cells = [None if cell is None else cell.decode() for cell in cells]
        return [*map(_text, cells)]
    except (arrow.ArrowException, ValueError, OverflowError):
        raise InputError(
            f"the kept column {name!r:.40} holds {column.type}, which cannot be written as text; "
            "give --output a .parquet file"
        ) from None


def _text(value: Any) -> str:
    if isinstance(value, list | dict):
        return json.dumps(value, ensure_ascii=False, default=_text)
    if isinstance(value, bytes):
        return f"0x{value.hex()}"
    if isinstance(value, Decimal):
        return f"{value:f}"
    return "" if value is None else str(value)


def _batches(file: Any, names: list[str], limit: int) -> Iterator[Any]:
    """Repeated values pack to almost nothing, so neither the file's size nor its pages' tell."""
    metadata, declared, prefixes = file.metadata, 0.0, tuple(f"{name}." for name in names)
    for group in map(metadata.row_group, range(metadata.num_row_groups)):
        for chunk in map(group.column, range(group.num_columns)):
            if f"{chunk.path_in_schema}.".startswith(prefixes):
                least = chunk.num_values * _LEAST_BYTES.get(chunk.physical_type, 4)
                declared += max(least, chunk.total_uncompressed_size)
    check_unpacked(math.ceil(declared), limit)
    size = 0
    for batch in file.iter_batches(_ROWS, columns=names):
        check_unpacked(size := size + batch.nbytes, limit)
        yield batch


def _numbers(arrow: Any, column: Any, name: str) -> Array:
    """The values, with an axis for each level of lists."""
    types, values, shape = arrow.types, column.combine_chunks(), [len(column)]

    def refusal(flawed: Any, problem: str) -> InputError:
        row = int(np.argmax(flawed)) // math.prod(shape[1:]) + 1
        return InputError(f"row {row}, column {name!r:.40}: {problem}")

    while True:
        if types.is_dictionary(values.type):
            values = values.dictionary_decode()
        if values.null_count:
            raise refusal(values.is_null().to_numpy(zero_copy_only=False), "a value is missing")
        if isinstance(values.type, arrow.FixedShapeTensorType) and len(shape) == 1:
            flat = _numbers(arrow, arrow.chunked_array([values.storage]), name)
            order = [axis + 1 for axis in values.type.permutation or range(len(values.type.shape))]
            return np.ascontiguousarray(flat.reshape(-1, *values.type.shape).transpose(0, *order))
        if isinstance(values.type, arrow.BaseExtensionType):
            values = values.storage
        if not (
            types.is_list(values.type)
            or types.is_large_list(values.type)
            or types.is_fixed_size_list(values.type)
            or types.is_list_view(values.type)
            or types.is_large_list_view(values.type)
        ):
            break
        lengths = table_library("pyarrow.compute", _WHAT).list_value_length(values).to_numpy()
        if (lengths != lengths[0]).any() or not lengths[0]:
            raise refusal(
                lengths != lengths[0],
                f"the lists must have one length, and the first has {lengths[0]}",
            )
        values, shape = values.flatten(), [*shape, int(lengths[0])]
    if types.is_decimal(values.type):
        if values.type.scale == 0:  # which is how databases export integers
            ends = table_library("pyarrow.compute", _WHAT).min_max(
                values.cast(arrow.decimal256(76, 0))
            )
            largest = max(abs(int(end)) for end in ends.as_py().values())
            check_unrounded(largest, "float64", f"column {name!r:.40}")
        values = values.cast(arrow.string()).cast(arrow.float64())  # which rounds only once
    if not (
        types.is_floating(values.type)
        or types.is_integer(values.type)
        or types.is_boolean(values.type)
    ):
        raise InputError(
            f"the column {name!r:.40} holds {values.type}, not numbers; leave it out with "
            "--columns ^NAME, or carry it along with --keep"
        )
    array: Array = values.to_numpy(zero_copy_only=False, writable=True)
    return array.reshape(shape)


def _side_by_side(arrays: list[Array], names: list[str]) -> Array:
    if len(arrays) == 1:
        return arrays[0]
    if (dtype := np.result_type(*arrays)).kind == "f":
        for array, name in zip(arrays, names, strict=True):
            check_unrounded(largest_integer(array), dtype.name, f"column {name!r:.40}")
    return np.hstack([array.reshape(len(array), -1) for array in arrays])


@contextmanager
def _damage_named(arrow: Any) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (arrow.ArrowException, OSError, ValueError) as error:
        raise InputError(f"it is truncated or damaged: {error}") from None
