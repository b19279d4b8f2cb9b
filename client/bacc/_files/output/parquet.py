"""Writing results as Parquet, in which they keep their types."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime
from typing import IO, Any

import numpy as np

from bacc._files.cells import cell_text
from bacc._files.libraries import arrow_table, load_arrow
from bacc._files.output.forms import entries_of
from bacc._files.output.table import ResultTable
from bacc_common.batch.packed import PackedList

_GROUP_BYTES = 2**24  # of a row group, at most, as it is put together in memory
_GROUP_ROWS = 2**16
_MOST_FIELDS = 256  # of a record, beyond which its keys are data


def write_parquet(file: IO[bytes], table: ResultTable) -> None:
    """Write a Parquet file, whose row groups do not depend on where the blocks end."""
    arrow, types = load_arrow(), _types_of(table)
    pieces = (
        arrow_table({name: _column(name, own, types.get(name)) for name, own in block.items()})
        for block in table.blocks()
    )
    row_bytes = max(table.bytes / max(table.rows, 1), 1)
    rows = min(2 ** max(int(math.log2(_GROUP_BYTES / row_bytes)), 0), _GROUP_ROWS)
    pending = next(pieces)
    writer = load_arrow("parquet").ParquetWriter(file, pending.schema)
    with writer, ThreadPoolExecutor(1) as thread:  # which encodes a group while the next is read
        written = thread.submit(bool)
        for piece in pieces:
            pending = arrow.concat_tables([pending, piece])
            while len(pending) > rows:
                group, pending = pending[:rows].combine_chunks(), pending[rows:]
                written.result()
                written = thread.submit(writer.write_table, group)
        written.result()
        writer.write_table(pending.combine_chunks(), rows)


class _CommonType:
    """Finds the Arrow type that holds all of a column's values unchanged.

    pyarrow's own inference sees one block, and would make 1.0 of True among floats.
    """

    def __init__(self) -> None:
        self._kinds: set[Any] = set()
        self._inner = defaultdict[Any, _CommonType](_CommonType)
        self._has_long_integers = False

    def add(self, values: Iterable[Any]) -> None:
        by_class = defaultdict[type, list[Any]](list)
        for value in values:
            value = value[()] if isinstance(value, np.ndarray) and not value.ndim else value
            by_class[type(value)].append(value)
        for kind, own in by_class.items():
            if issubclass(kind, list | tuple | range | np.ndarray):
                self._kinds.add(list)
                heads = (v[:1] if getattr(v, "dtype", object) != object else v for v in own)  # noqa: E721
                self._inner[list].add(itertools.chain.from_iterable(heads))
            elif kind is dict:
                self._kinds.add(dict)
                for key in dict.fromkeys(itertools.chain.from_iterable(own)):
                    if len(self._inner) <= _MOST_FIELDS:
                        self._inner[key].add([record.get(key) for record in own])
            elif own[0] is not None:
                self._add_leaves(own)

    def found(self) -> Any:
        """Return the type, or None if there is none."""
        arrow, inner = load_arrow(), {key: own.found() for key, own in self._inner.items()}
        if self._kinds == {list}:
            return inner[list] and arrow.list_(inner[list])
        if self._kinds == {dict}:
            fits = None not in inner.values() and all(_plain(str(key)) == key for key in inner)
            return arrow.struct(inner) if fits and 0 < len(inner) <= _MOST_FIELDS else None
        if len(self._kinds) <= 1:
            return next(iter(self._kinds), arrow.null())
        names = {str(kind).rstrip("0123456789(), ") for kind in self._kinds}
        is_numbers = names <= {"int", "uint", "float", "double"} and not self._has_long_integers
        if not (is_numbers or names in ({"int"}, {"decimal"})):
            return None
        schemas = [arrow.schema({"": kind}) for kind in self._kinds]
        return arrow.unify_schemas(schemas, promote_options="permissive")[0].type

    def _add_leaves(self, own: list[Any]) -> None:
        arrow, first = load_arrow(), own[0]
        if isinstance(first, int | np.int64 | np.uint64):
            self._has_long_integers |= max(max(own), -int(min(own))) > 2**53
        try:
            if isinstance(first, datetime):
                zones = {moment.tzinfo and getattr(moment.tzinfo, "key", "UTC") for moment in own}
                self._kinds.update(arrow.timestamp("us", zone) for zone in zones)
            elif isinstance(first, np.datetime64 | np.timedelta64):
                self._kinds.add(arrow.array(np.array(own)).type)
            else:
                self._kinds.add(
                    arrow.array([first[:0]] if isinstance(first, str | bytes) else own).type
                )
        except (arrow.ArrowException, OverflowError):
            self._kinds.add(None)


def _types_of(table: ResultTable) -> dict[str, Any]:
    """Find the types that a block does not show. Mixed values have None, and become text."""
    names = [name for name, own in next(table.blocks()).items() if isinstance(own, list)]
    names += [name for name, form in table.forms.items() if form.kind == "objects"]
    found = {name: _CommonType() for name in names if name not in table.types}
    for block in table.blocks() if found else ():
        for name, common in found.items():
            common.add(block[name])
    arrow = load_arrow()
    plain = {"text": arrow.string(), "null": arrow.null()}
    types = {name: plain.get(form.kind) for name, form in table.forms.items() if not form.shape}
    for name, form in table.forms.items():
        if form.has_nulls and form.shape:  # pyarrow before 26 cannot read a null of fixed size
            types[name] = arrow.from_numpy_dtype(str if form.kind == "text" else form.dtype)
            for _ in form.shape:
                types[name] = arrow.list_(types[name])
    for name, schema in table.types.items():
        types[name] = arrow.ipc.read_schema(arrow.py_buffer(schema))[0].type
    return types | {name: common.found() for name, common in found.items()}


def _column(name: str, column: Any, kind: Any) -> Any:
    """Convert a block's column to an Arrow table of one column, whose type may be given."""
    arrow = load_arrow()
    if isinstance(column, arrow.Table):
        return column
    if isinstance(column, PackedList) and column.kind == "TEXT":
        values = _texts(column)
    elif kind is not None and isinstance(column, np.ndarray) and not np.ma.count(column):
        values = arrow.nulls(len(column), kind)
    elif isinstance(column, np.ndarray) and (column.dtype != object or column.ndim > 1):
        values = _nested(column, kind)
    else:
        entries = entries_of(column)
        if kind is None:
            entries, kind = [None if own is None else cell_text(own) for own in entries], "string"
        values = arrow.array([*map(_plain, entries)], kind)
    is_final = kind in (None, values.type) or isinstance(kind, arrow.FixedShapeTensorType)
    return arrow.table({name: values if is_final else values.cast(kind)})


def _texts(packed: PackedList) -> Any:
    arrow = load_arrow()
    buffers = [None, arrow.py_buffer(packed.offsets), arrow.py_buffer(packed.data)]
    ended = arrow.Array.from_buffers(arrow.large_binary(), len(packed), buffers)
    try:
        return load_arrow("compute").binary_slice(ended, 0, -1).cast("large_string")
    except arrow.ArrowInvalid:
        return arrow.array([*map(_plain, entries_of(packed))], "large_string")


def _nested(array: Any, kind: Any) -> Any:
    """Convert an array to fixed-size lists, in which a list of nothing but nulls is null."""
    arrow = load_arrow()
    nulls: Any = np.ma.getmaskarray(array).ravel()
    is_text, flat = array.dtype.kind in "UO", np.asarray(array).ravel()
    values = arrow.array(
        [*map(_plain, flat)] if is_text else flat,
        "string" if is_text else None,
        nulls if nulls.any() else None,
    )
    if "decimal" in str(kind):  # which the function got as floats
        values = values.cast("string")
    for size in reversed(array.shape[1:]):
        nulls = nulls.reshape(-1, size).all(axis=1)
        values = arrow.FixedSizeListArray.from_arrays(
            values, size, mask=arrow.array(nulls) if nulls.any() else None
        )
    return values


def _plain(value: Any) -> Any:
    """Replace the arrays in a value by lists, and the likes of half an emoji by "?"."""
    if isinstance(value, str):
        return value if value.isascii() else value.encode(errors="replace").decode()
    if isinstance(value, np.ndarray | np.generic) and (
        value.dtype.kind not in "mMO" or value.dtype == "M8[D]"
    ):
        return value.tolist()
    if isinstance(value, dict):
        return {key: _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | range | np.ndarray):
        return [*map(_plain, value)]
    return (*map(_plain, value),) if isinstance(value, tuple) else value
