"""Reading the rows of a Parquet table as items. The table is one file, or has several parts."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Any
from urllib.parse import unquote

import numpy as np

from bacc._files.arrow_items import ItemColumn, leaves_of
from bacc._files.blocks import block_rows, converted
from bacc._files.columns import named_terms, select, side_by_side
from bacc._files.contents import Dialect, FileBatch, NoRows, ReadOptions
from bacc._files.libraries import check_unpacked, damage_named, load_arrow
from bacc_common.errors import InputError

_UNNAMED_INDEX = re.compile(r"__index_level_\d+__|__null_dask_index__")
_PARTITION = re.compile(r"([^/=]+)=([^/]*)/")
_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,17}|__HIVE_DEFAULT_PARTITION__")
_LEAST_BYTES = {"BOOLEAN": 0.125, "INT64": 8, "DOUBLE": 8}  # of a value; the others have four
_NANOSECOND_RANGE = 2**63 // 1000  # microseconds from 1970, which is the years 1677 to 2262


def parquet_blocks(
    paths: dict[str, str], dialect: Dialect, reading: ReadOptions
) -> Iterator[FileBatch]:
    """Read a Parquet table as blocks of items. `paths` has the path of each part by name."""
    opened = map(_Part, paths, paths.values(), _partitions([*paths]))
    if not (every := [own for own in opened if own.schema.names]):
        raise NoRows
    first = (parts := [own for own in every if own.rows] or every[:1])[0]
    known = first.schema.names
    aside = [c for c, name in enumerate(known) if name in first.labels]
    chosen, to_keep, texts = select(dialect, range(len(known)), [known], aside)
    names, kept = [known[c] for c in chosen], {name: known[c] for name, c in to_keep.items()}
    used = [*dict.fromkeys([*names, *kept.values()])]
    if any(known.count(name) > 1 for name in used):
        raise InputError("two of its columns have the same name")
    if int96 := [name for name in used if any(name in part.int96 for part in parts)]:
        finer = [part.in_nanoseconds() for part in parts]
        parts = finer if _have_nanoseconds(parts, finer, int96) else parts
    schema, total = _common_schema(parts, used), sum(part.rows for part in parts)
    if not total:
        raise NoRows({name: schema.empty_table().select([own]) for name, own in kept.items()})
    if not reading.in_blocks:
        declared = (_declared_bytes(group, used) for part in parts for group in part.groups)
        check_unpacked(sum(declared), reading.limit)

    def whole_column(name: str) -> Iterator[Any]:
        for part in parts:
            with damage_named(part.name):
                own = load_arrow().schema([schema.field(name)])
                yield from (slab.table[name] for slab in part.slabs(own))

    by_name = reading.by_name()
    is_named = by_name or bool(named_terms(dialect.columns))
    columns = [
        ItemColumn(schema.field(known[c]), whole_column(known[c]), is_named, c in texts)
        for c in chosen
    ]
    takes_gaps = reading.takes_gaps or any(column.shape is None for column in columns)
    types = {own.name: own.serialised for own in columns if own.serialised}
    before = held = 0

    def convert(slab: _RowBatch) -> FileBatch:
        nonlocal held
        held = slab.table.get_total_buffer_size() + (0 if reading.in_blocks else held)
        check_unpacked(held, reading.limit)
        items = [own.items(slab.table[own.name], slab.rows, takes_gaps) for own in columns]
        values = side_by_side(names, items, by_name)
        carried = {name: slab.table.select([own]) for name, own in kept.items()}
        alone = {"": types[names[0]]} if len(names) == 1 and types else {}
        progress, own = (before + slab.rows[-1]) / total, isinstance(values, dict)
        return FileBatch(values, carried, slab.rows, progress, types=types if own else alone)

    for part in parts:
        with damage_named(part.name):
            slabs = part.slabs(schema, max(reading.skip - before, 0))
            for block in converted(slabs, convert, lambda s: s.rows[0], replace(reading, skip=0)):
                yield block._replace(part=part.name)
        before += part.rows


@dataclass(frozen=True)
class _RowBatch:
    """Consecutive rows of a part as an Arrow table, with their numbers from 1."""

    table: Any
    rows: range

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, some: slice) -> "_RowBatch":
        return _RowBatch(self.table[some], self.rows[some])


class _Part:
    """One Parquet file, including the columns that exist only in its metadata or its path.

    `partition` has the Arrow scalars in its path, and `unit` is that of its INT96 timestamps.
    """

    def __init__(self, name: str, path: str, partition: dict[str, Any], unit: str = "us") -> None:
        self.name, self._path, self._partition, self._unit = name, path, partition, unit
        with damage_named(name), self._opened() as file:
            metadata, stored = file.metadata, file.schema_arrow
            leaves = [own.path for own in file.schema if own.physical_type == "INT96"]
            indexes = (stored.pandas_metadata or {}).get("index_columns", ())
        self.groups = [*map(metadata.row_group, range(metadata.num_row_groups))]
        self.rows = sum(group.num_rows for group in self.groups)  # the footer's count may be 0
        self.int96 = {name for name in stored.names for own in leaves if _is_in(own, [name])}
        """The columns that have Spark's and Hive's timestamps, which state no unit."""
        self._implied = {key: own for key, own in partition.items() if key not in stored.names}
        for index in indexes:  # pandas stores consecutive integers as their range
            if isinstance(index, dict) and index["name"] not in (None, *stored.names):
                values = range(index["start"], index["stop"], index["step"])
                self._implied |= {str(index["name"]): values} if len(values) == self.rows else {}
        types = {key: getattr(own, "type", "int64") for key, own in self._implied.items()}
        self.schema = load_arrow().schema([*stored, *types.items()])
        # Other programs drop what pandas says about its index, but keep the column.
        self.labels = {*types, *map(str, indexes), *filter(_UNNAMED_INDEX.fullmatch, stored.names)}
        """The columns that are no part of the items unless they are named."""

    def in_nanoseconds(self) -> "_Part":
        return _Part(self.name, self._path, self._partition, "ns")

    def slabs(self, schema: Any, skip: int = 0) -> Iterator[_RowBatch]:
        """Read the columns of `schema` a block at a time, except for the first `skip` rows."""
        if skip >= self.rows:
            return
        stored = [name for name in schema.names if name not in self._implied]
        starts = accumulate((group.num_rows for group in self.groups), initial=0)
        # The scanner of pyarrow's datasets would decode a whole row group, however large.
        with self._opened() as file:
            for number, (group, start) in enumerate(zip(self.groups, starts, strict=False)):
                if start + group.num_rows <= max(skip, start):
                    continue
                size = block_rows(group.num_rows, _declared_bytes(group, stored))
                for batch in file.iter_batches(size, [number], stored, use_threads=False):
                    rows = range(start + 1, start + len(batch) + 1)
                    yield _RowBatch(self._table(batch, rows, schema), rows)[max(skip - start, 0) :]
                    start += len(batch)

    def _table(self, batch: Any, rows: range, schema: Any) -> Any:
        columns = [
            self._implied_column(name, rows) if name in self._implied else batch[name]
            for name in schema.names
        ]
        with damage_named(cause="its values do not fit the other parts' types"):
            return load_arrow().Table.from_arrays(columns, schema=schema)

    def _opened(self) -> Any:
        return load_arrow("parquet").ParquetFile(
            load_arrow().OSFile(self._path),
            buffer_size=2**20,  # or it reads a whole row group at once
            pre_buffer=False,
            coerce_int96_timestamp_unit=self._unit,
            page_checksum_verification=True,
        )

    def _implied_column(self, name: str, rows: range) -> Any:
        if isinstance(own := self._implied[name], range):
            return load_arrow().array(own[rows.start - 1 : rows.stop - 1], "int64")
        return load_arrow().repeat(own, len(rows))


@damage_named(cause="its partitions cannot be read")
def _partitions(names: list[str]) -> list[dict[str, Any]]:
    """Parse the partition in each path, such as year=2026/part-0.parquet, as Arrow scalars."""
    if not (found := [pair for name in names for pair in _PARTITION.findall(name)]):
        return [{}] * len(names)
    arrow, datasets = load_arrow(), load_arrow("dataset")
    # Left to itself, pyarrow would read zip=007 as 7.
    texts = {key for key, value in found if not _INTEGER.fullmatch(value)}
    schema = arrow.schema({unquote(key): "string" if key in texts else "int64" for key, _ in found})
    keys = map(datasets.get_partition_keys, map(datasets.HivePartitioning(schema).parse, names))
    return [{f.name: arrow.scalar(own.get(f.name), f.type) for f in schema} for own in keys]


def _common_schema(parts: list[_Part], names: list[str]) -> Any:
    """Find column types that fit all parts, since one part may have only nulls in a column."""
    arrow, schemas = load_arrow(), list[Any]()
    for part in parts:
        if lacking := [name for name in names if name not in part.schema.names]:
            raise InputError(
                f"{part.name} has no column {lacking[0]!r:.40}, as {parts[0].name} has"
            )
        own = arrow.schema([part.schema.field(name).with_nullable(True) for name in names])
        with damage_named(part.name, "it has other types than the parts before it"):
            schemas = [arrow.unify_schemas([*schemas, own], promote_options="permissive")]
    return schemas[0]


@damage_named()
def _have_nanoseconds(coarse: list[_Part], finer: list[_Part], names: list[str]) -> bool:
    """Return whether the timestamps in those columns differ when they are read in nanoseconds."""

    def instants(some: list[_Part]) -> Iterator[Any]:
        schema = _common_schema(some, names)
        for slab in (slab for part in some for slab in part.slabs(schema)):
            for leaf in leaves_of(column.combine_chunks() for column in slab.table.columns):
                if load_arrow().types.is_timestamp(leaf.type):
                    yield leaf.drop_null().cast("int64").to_numpy()

    is_fine = is_far = False
    for micro, nano in zip(instants(coarse), instants(finer), strict=True):
        is_fine |= bool((nano != micro * 1000).any())  # both overflow alike
        is_far |= bool((np.abs(micro) >= _NANOSECOND_RANGE).any())
    if is_fine and is_far:
        raise InputError(f"no type holds both the years and the nanoseconds in {names!r:.80}")
    return is_fine


def _declared_bytes(group: Any, names: list[str]) -> int:
    """Estimate the least size of a row group's columns in memory, from their counts of values.

    Repeated values compress to almost nothing, so the sizes of the file and its pages are not
    enough.
    """
    declared = 0
    for chunk in map(group.column, range(group.num_columns)):
        if _is_in(chunk.path_in_schema, names):
            least = int(chunk.num_values * _LEAST_BYTES.get(chunk.physical_type, 4))
            declared += max(least, chunk.total_uncompressed_size)
    return declared


def _is_in(leaf: str, names: list[str]) -> bool:
    """Return whether the path of a column of single values lies within one of these columns."""
    return f"{leaf}.".startswith(tuple(f"{name}." for name in names))
