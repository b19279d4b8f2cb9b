"""Packing pandas DataFrames as `PackedFrame`s, and unpacking them.

Only a process that has a DataFrame imports pandas. Columns of fixed size lie side by side in the
first list, and each other column has a list of its own. All columns of one NumPy type of numbers
are stored as one matrix, because pandas is slow column by column. The layout is a serialised
`Value`, which has the columns' types and order, and the frame's labels.
"""

import importlib
import itertools
import math
import sys
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from bacc_common.batch.arrays import Array, holds_integers, largest_integer
from bacc_common.batch.fields import Fields, bare_or_dict
from bacc_common.batch.lists import pack_list, unpack_list
from bacc_common.batch.packed import PackedFrame, PackedList
from bacc_common.batch.values import ENCODING_ERRORS, as_array, decode_value, encode_value
from bacc_common.errors import InputError, describe

Description = dict[str, Any]
"""The information needed to rebuild a column from its stored values."""


def is_frame(value: object) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.DataFrame)


def is_series(value: object) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.Series | pandas.Index)


def numbers_of(column: Any) -> Any:
    """Convert a packed frame of numbers to one array of their common type, without pandas.

    Anything else is returned as it is, and so is a frame whose integers that type would round.
    """
    if not isinstance(column, PackedFrame):
        return column
    with _rebuilding():
        layout = decode_value(column.layout, as_array)
        columns, order = [], layout["order"]
        for stored in itertools.islice(_stored(column, layout), len(layout["index"]), None):
            if (numbers := _numbers(*stored)) is None:
                return column
            columns.append(numbers)
        if not columns:
            return column
        dtype = np.result_type(*{own.dtype for own in columns})
        if dtype.kind == "f" and not holds_integers(dtype.name, max(map(largest_integer, columns))):
            return column
        table = np.hstack([own[:, None] if own.ndim == 1 else own for own in columns], dtype=dtype)
        return table if order is None else table.take(order, axis=1)


def as_frames(columns: Fields) -> Fields:
    """Join a batch's arrays and lists into one unnamed frame, unless it holds a frame already."""
    if any(map(is_frame, columns.values())):
        return columns
    arrays = {name: own for name, own in columns.items() if name and getattr(own, "ndim", 1) > 1}
    cells = {name: own[:, 0] if own.shape[1:] == (1,) else [*own] for name, own in arrays.items()}
    return {"": _import_pandas().DataFrame(bare_or_dict(columns | cells))}


def pack_frame(frame: Any, what: str) -> PackedFrame:
    """Pack a frame with its index, labels and types. `what` names it in error messages."""
    fixed, lists, described = [np.empty((len(frame), 0), np.uint8)], [], []
    levels = [(f"the index of the {what}", level) for level in _levels(frame.index)]
    groups = _grouped(frame)
    order = np.argsort([*itertools.chain.from_iterable(groups)])
    columns = [
        (f"column {frame.columns[group[0]]!r:.80} of the {what}", _selected(frame, group))
        for group in groups
    ]
    for place, column in levels + columns:
        description, values = ({}, column.to_numpy()) if is_frame(column) else _store(column, place)
        if isinstance(values, list):
            lists.append(pack_list(values, place.removeprefix("the ")))
            described.append(description | {"list": lists[-1].kind})
        else:
            rows = np.ascontiguousarray(values[:, None] if values.ndim == 1 else values)
            fixed.append(rows.view(np.uint8))
            described.append(description | {"fixed": values.dtype.str, "shape": values.shape[1:]})
    layout = {
        "stored": described,
        "order": order if (np.diff(order) < 0).any() else None,
        "index": list(frame.index.names),
        "labels": [_store(level, f"the labels of the {what}") for level in _levels(frame.columns)],
        "label_names": list(frame.columns.names),
    }
    try:
        message = encode_value(layout).SerializeToString()
    except ENCODING_ERRORS as error:
        raise InputError(
            f"the labels or categories of the {what} cannot be sent: {error}"
        ) from None
    return PackedFrame(message, [PackedList.of_rows("BYTES", *fixed), *lists])


def unpack_frame(packed: PackedFrame) -> Any:
    """Rebuild a packed frame, in memory of its own."""
    pandas = _import_pandas()
    with _rebuilding():
        layout = decode_value(packed.layout, as_array)
        columns, depth = [_restore(*own) for own in _stored(packed, layout)], len(layout["index"])
        parts = columns[depth:] or [pandas.DataFrame(index=range(len(packed)))]
        frame = pandas.concat(parts, axis=1) if len(parts) > 1 else pandas.DataFrame(parts[0])
        if layout["order"] is not None:
            frame = frame.take(layout["order"], axis=1)
        frame.index = _index(columns[:depth], layout["index"])
        labels = [_restore(*level) for level in layout["labels"]]
        frame.columns = _index(labels, layout["label_names"])
    return frame


def column_values(column: Any) -> Array | list[Any]:
    """Return a Series or Index as an array if NumPy has its type, or as a list with None for NA."""
    if isinstance(column.dtype, np.dtype) and column.dtype != object:
        array: Array = column.to_numpy()
        return array
    if column.dtype == object:
        pandas = sys.modules["pandas"]
        return [None if v is pandas.NA or v is pandas.NaT else v for v in column.tolist()]
    values: list[Any] = column.astype(object).tolist()
    for row in np.flatnonzero(column.isna()).tolist():
        values[row] = None
    return values


@contextmanager
def _rebuilding() -> Iterator[None]:
    try:
        yield
    except (TypeError, ValueError, LookupError, AttributeError, ImportError) as error:
        raise InputError(f"a DataFrame cannot be rebuilt: {describe(error):.300}") from None


def _numbers(description: Description, values: Array | list[Any]) -> Any:
    """Return a stored column as an array if it holds numbers, or categories that are numbers."""
    if "categories" in description:
        if (categories := _numbers(*description["categories"])) is None:
            return None
        codes = np.asarray(values)
        return (np.append(categories, np.nan) if (codes < 0).any() else categories)[codes]
    is_numbers = isinstance(values, np.ndarray) and values.dtype.kind in "biuf"
    return values if is_numbers and "ticks" not in description else None


def _import_pandas() -> Any:
    try:
        return importlib.import_module("pandas")
    except ImportError:
        raise InputError("the function is to get a DataFrame; install pandas beside it") from None


def _levels(index: Any) -> list[Any]:
    return [index.get_level_values(level) for level in range(index.nlevels)]


def _grouped(frame: Any) -> list[list[int]]:
    """Return the positions of the columns of each NumPy type of numbers, and of each other one."""
    groups = defaultdict(list)
    for position, dtype in enumerate(frame.dtypes.tolist()):
        is_plain = isinstance(dtype, np.dtype) and dtype.kind in "biuf" and dtype.isnative
        groups[dtype.char if is_plain else position].append(position)
    return [*groups.values()]


def _selected(frame: Any, group: list[int]) -> Any:
    """Return one column as a Series, or several as a frame."""
    return frame.iloc[:, group[0]] if len(group) == 1 else frame.take(group, axis=1)


def _index(levels: list[Any], names: list[Any]) -> Any:
    pandas = sys.modules["pandas"]
    if len(levels) > 1:
        return pandas.MultiIndex.from_arrays(levels, names=names)
    return pandas.Index(levels[0], levels[0].dtype, name=names[0], tupleize_cols=False)


def _store(column: Any, place: str) -> tuple[Description, Array | list[Any]]:
    pandas, dtype = sys.modules["pandas"], column.dtype
    if isinstance(dtype, pandas.CategoricalDtype):
        categories = _store(dtype.categories, place)
        return {"categories": categories, "ordered": dtype.ordered}, column.array.codes
    if isinstance(dtype, pandas.IntervalDtype):  # as `pandas.cut` has for its categories
        ends = np.asarray(column.array.left), np.asarray(column.array.right)
        return {"closed": dtype.closed}, [*zip(*ends, strict=True)]
    try:
        pandas.api.types.pandas_dtype(name := str(dtype))
    except (TypeError, NotImplementedError):
        raise InputError(f"{place} is {dtype}, which cannot be sent; convert it") from None
    if isinstance(dtype, pandas.DatetimeTZDtype | pandas.PeriodDtype):
        return {"type": name, "ticks": True}, column.array.asi8
    return {"type": name}, column_values(column)


def _restore(description: Description, values: Array | list[Any]) -> Any:
    """Rebuild a column as a Series, or a matrix as a frame: the inverse of `_store`."""
    pandas = sys.modules["pandas"]
    if description.get("shape"):
        return pandas.DataFrame(np.array(values, order="F"), copy=False)
    if "categories" in description:
        categories = _index([_restore(*description["categories"])], [None])
        return pandas.Series(
            pandas.Categorical.from_codes(values, categories, description["ordered"])
        )
    if "closed" in description:
        return pandas.Series(pandas.arrays.IntervalArray.from_tuples(values, description["closed"]))
    dtype = pandas.api.types.pandas_dtype(description["type"])
    if isinstance(dtype, pandas.PeriodDtype):
        return pandas.Series(pandas.arrays.PeriodArray(values, dtype=dtype))
    if "ticks" in description:
        moments = pandas.Series(np.asarray(values).view(f"M8[{dtype.unit}]"))
        return moments.dt.tz_localize("UTC").dt.tz_convert(dtype.tz)
    return pandas.Series(values, dtype=dtype)


def _stored(packed: PackedFrame, layout: Any) -> Iterator[tuple[Description, Array | list[Any]]]:
    """Yield the description and the values of each level of the index, and then of each column."""
    fixed, *lists = packed.parts
    table, start = fixed.rows(), 0
    for description in layout["stored"]:
        if "list" in description:
            part = lists.pop(0)
            yield description, unpack_list(PackedList(description["list"], part.offsets, part.data))
            continue
        dtype, shape = np.dtype(description["fixed"]), description["shape"]
        end = start + dtype.itemsize * math.prod(shape)
        data = np.empty(0, np.uint8) if table is None else table[:, start:end].copy()
        yield description, data.view(dtype).reshape(len(packed), *shape)
        start = end
