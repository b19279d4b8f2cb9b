"""Converting Parquet columns to items: arrays of numbers, or lists of anything else."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from bacc._files.cells import cell_text, json_values
from bacc._files.contents import GAP_HINT, masked_rows
from bacc._files.libraries import load_arrow
from bacc_common.batch.arrays import Array, check_unrounded
from bacc_common.batch.lists import pack_list
from bacc_common.batch.packed import Kind, PackedList
from bacc_common.errors import InputError

_PACKED: dict[str, Kind] = {"string": "TEXT", "large_string": "TEXT", "binary": "BYTES"}


class ItemColumn:
    """Converts one Parquet column to items, in one form for the whole table.

    `whole` goes through the column, to see if its lists have one length. Only a column that the
    user has named may be anything but numbers.
    """

    def __init__(self, field: Any, whole: Iterable[Any], is_named: bool, is_text: bool) -> None:
        arrow, self.name, self._is_text = load_arrow(), field.name, is_text
        levels = [*_levels(arrow.nulls(0, field.type))]
        kind, types = levels.pop().type, arrow.types
        tests = types.is_floating, types.is_integer, types.is_boolean, types.is_decimal
        is_numbers = any(test(kind) for test in tests) and not is_text
        if not (is_numbers or is_named or is_text):
            raise InputError(
                f"the column {self.name!r:.40} holds {kind}, not numbers; leave it out with "
                "--columns ^NAME, name it in --columns as data, or carry it along with --keep"
            )
        lengths = [{own.type.list_size} if _is_fixed(own) else set[int]() for own in levels]
        for column in whole if is_numbers and not all(lengths) else ():
            for found, lists in zip(lengths, _levels(column.combine_chunks()), strict=False):
                found.update(lists.value_lengths().drop_null().unique().to_pylist())
            if any(len(found) > 1 for found in lengths):
                break
        is_array = is_numbers and all(len(found) == 1 and min(found) for found in lengths)
        self.shape = [min(found) for found in lengths] if is_array else None
        """The shape of an item, or None if the items are a list."""
        own = arrow.schema([field]).serialize().to_pybytes()
        is_rounded = is_array and types.is_decimal(kind) and kind.scale and kind.precision > 15
        self.serialised = b"" if is_text or is_rounded else own
        """The column's schema, if its items are exactly its values."""

    def items(self, column: Any, rows: Sequence[int], takes_gaps: bool) -> Any:
        """Convert a stretch of the column to items. `rows` are its row numbers, for errors."""
        arrow, values = load_arrow(), column.combine_chunks()
        if self._is_text:
            cells = json_values(arrow.table({self.name: column}), self.name)
            return [None if cell is None else cell_text(cell) for cell in cells]
        if self.shape is None:
            try:
                return _listed(_plain(values))
            except (ValueError, OverflowError) as error:
                where = f"row {rows[0]}" if len(rows) == 1 else f"rows {rows[0]} to {rows[-1]}"
                raise InputError(f"{where}, column {self.name!r:.40}: {error}") from None
        array = self._numbers(_plain(values), self.shape)
        if np.ma.is_masked(array) and not takes_gaps:
            row = rows[int(np.ma.getmaskarray(array).argmax()) // math.prod(self.shape)]
            raise InputError(f"row {row}, column {self.name!r:.40}: a value is missing{GAP_HINT}")
        if isinstance(kind := column.type, arrow.FixedShapeTensorType):
            order = [axis + 1 for axis in kind.permutation or range(len(kind.shape))]
            return array.reshape(-1, *kind.shape).transpose(0, *order).copy()
        return array

    def _numbers(self, values: Any, shape: list[int]) -> Array:
        """Convert values to an array with an axis for each level of lists, and nulls masked."""
        arrow = load_arrow()
        if shape:
            array = self._numbers(_plain(values.flatten()), shape[1:]).reshape(-1, *shape)
        elif arrow.types.is_decimal(values.type):
            if not values.type.scale:  # as databases export their integers
                ends = load_arrow("compute").min_max(values).as_py().values()
                largest = max(abs(int(end or 0)) for end in ends)
                check_unrounded(largest, "float64", f"column {self.name!r:.40}")
            floats = values.drop_null().cast("string").cast("float64")  # which rounds only once
            array = floats.to_numpy()
        else:
            array = values.drop_null().to_numpy(zero_copy_only=False)
        if not values.null_count:
            return array
        return masked_rows(array, values.is_valid().to_numpy(zero_copy_only=False))


def leaves_of(columns: Iterable[Any]) -> Iterator[Any]:
    """Yield the arrays of single values that some Arrow arrays hold, at any depth of nesting."""
    types = load_arrow().types
    for column in columns:
        if not types.is_nested(column.type):
            yield column
        else:
            yield from leaves_of(
                column.flatten() if types.is_struct(column.type) else [column.values]
            )


def _listed(values: Any) -> PackedList:
    """Pack an Arrow array as a list. Texts and bytes need no Python object each."""
    if values.null_count or (kind := _PACKED.get(str(values.type))) is None:
        return pack_list(values.to_pylist(), "column")
    arrow = load_arrow()
    nothing, zero = (arrow.scalar(end, "large_binary") for end in (b"", b"\0"))
    ended = load_arrow("compute").binary_join_element_wise(
        values.cast("large_binary"), nothing, zero
    )
    _, offsets, data = ended.buffers()
    return PackedList(
        kind, np.frombuffer(offsets, np.int64, len(values) + 1), np.frombuffer(data, np.uint8)
    )


def _levels(values: Any) -> Iterator[Any]:
    """Yield an Arrow array, and if it has lists, what they hold at each level."""
    yield (values := _plain(values))
    if hasattr(values, "value_lengths") and not load_arrow().types.is_map(values.type):
        yield from _levels(values.flatten())


def _is_fixed(lists: Any) -> bool:
    return bool(load_arrow().types.is_fixed_size_list(lists.type))


def _plain(values: Any) -> Any:
    """Strip the dictionary encoding or the extension type from an Arrow array."""
    if load_arrow().types.is_dictionary(values.type):
        values = values.dictionary_decode()
    return values.storage if isinstance(values.type, load_arrow().BaseExtensionType) else values
