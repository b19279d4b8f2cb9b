"""Parquet files. A column holds a number for each item, or a list of them such as an embedding."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, BinaryIO

import numpy as np

from bacc._files.batches import FileBatch, Kept, check_unpacked, table_library
from bacc._files.columns import choose_columns, split_kept
from bacc._files.tables import Dialect
from bacc_common.data.arrays import Array, check_unrounded, largest_integer
from bacc_common.data.batch import Fields
from bacc_common.errors import InputError

_WHAT = "Parquet files"
_ROWS = 4096  # that are unpacked before the size is checked again
_LEAST_BYTES = {"BOOLEAN": 0.125, "INT64": 8, "DOUBLE": 8}  # of a value; the others have four


def read_parquet(data: bytes, dialect: Dialect, limit: int) -> FileBatch:
    arrow, parquet = table_library("pyarrow", _WHAT), table_library("pyarrow.parquet", _WHAT)
    with _damage_named(arrow):
        file = parquet.ParquetFile(arrow.BufferReader(data))
        schema = file.schema_arrow
        index = (schema.pandas_metadata or {}).get("index_columns", ())
    if not (file.metadata.num_rows and schema.names):
        raise InputError("it has no rows")
    present, kept = split_kept(dialect.keep, range(len(schema.names)), [schema.names])
    if dialect.columns is not None:
        present = choose_columns(dialect.columns, present, [schema.names], kept.values())
    else:  # pandas says which columns were only its index
        present = [column for column in present if schema.names[column] not in index]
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


def _batches(file: Any, names: list[str], limit: int) -> Iterator[Any]:
    """Repeated values pack to almost nothing, so neither the file's size nor its pages' tell."""
    metadata, declared = file.metadata, 0.0
    for group in map(metadata.row_group, range(metadata.num_row_groups)):
        for chunk in map(group.column, range(group.num_columns)):
            path = chunk.path_in_schema
            if path in names or path.partition(".")[0] in names:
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
        if isinstance(values.type, arrow.BaseExtensionType):
            values = values.storage
        if not (
            types.is_list(values.type)
            or types.is_large_list(values.type)
            or types.is_fixed_size_list(values.type)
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
