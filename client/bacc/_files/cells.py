"""Converting results and kept columns to text and JSON, for the formats that lack their types."""

import functools
import importlib
import json
import re
from contextlib import suppress
from decimal import Decimal
from typing import Any

import numpy as np

from bacc._files.libraries import load_arrow
from bacc_common.errors import InputError

_NAME, _METADATA = b"ARROW:extension:name", b"ARROW:extension:metadata"


def cell_text(value: Any) -> str:
    """Convert a value to text. Lists and records become JSON, and bytes hexadecimal."""
    if isinstance(value, str):
        return value
    if isinstance(value, list | tuple | dict | range | complex | np.ndarray):
        return to_json(value)
    if isinstance(value, bytes):
        return f"0x{value.hex()}"
    return "" if value is None else f"{value:f}" if isinstance(value, Decimal) else str(value)


def to_json(value: Any) -> str:
    """Encode a value as JSON, with text for the types that JSON lacks."""
    try:
        return str(value) if type(value) is int else _ENCODER.encode(value)
    except TypeError as error:
        raise InputError(f"the function's results cannot be written as JSON: {error}") from None


def json_values(column: Any, name: str) -> list[Any]:
    """Convert a kept column to JSON values, with no digit lost or added."""
    if isinstance(column, list):
        return column
    arrow, field, values = load_arrow(), column.field(0), column[0]
    types = arrow.types
    try:
        if frequency := _period_frequency(field):
            period = functools.partial(importlib.import_module("pandas").Period, freq=frequency)
            ordinals = values.cast("int64").to_pylist()
            return [None if own is None else str(period(ordinal=own)) for own in ordinals]
        if types.is_dictionary(kind := field.type):
            values = values.cast(kind := kind.value_type)
        if types.is_floating(kind) and kind != arrow.float64():
            shortest = values.to_numpy().astype(str).astype(float)
            values = arrow.array(shortest, mask=values.is_null().to_numpy())
        if types.is_duration(kind) and kind.unit == "ns":
            return [None if n is None else f"{n} ns" for n in values.cast("int64").to_pylist()]
        if types.is_temporal(kind) and not types.is_duration(kind):
            cells = values.cast("string").to_pylist()  # Python's own types have no nanoseconds
            return [cell and re.sub(r"\.0+(?!\d)", "", cell) for cell in cells]
        cells = values.to_pylist()
        if set(map(type, cells)) <= {str, int, float, bool, type(None)}:
            return list(cells)
        return list(json.loads(to_json([*map(_decoded, cells)])))
    except (arrow.ArrowException, ValueError, OverflowError, ImportError):
        raise InputError(
            f"the column {name!r:.40} holds {field.type}, which cannot be written as text; "
            "give --output a .parquet file"
        ) from None


def _period_frequency(field: Any) -> str | None:
    """Return the frequency of pandas' periods, whether or not pyarrow knows their type."""
    notes = field.metadata or {}
    if notes.get(_NAME) == b"pandas.period":
        return str(json.loads(notes[_METADATA])["freq"])
    return getattr(field.type, "freq", None)


def _decoded(cell: Any) -> Any:
    with suppress(UnicodeDecodeError):  # older programs save text as bytes
        return cell.decode() if isinstance(cell, bytes) else cell
    return cell


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return (value.astype(str) if value.dtype.kind in "mM" else value).tolist()
    if isinstance(value, complex):
        return [value.real, value.imag]
    return [*value] if isinstance(value, range) else cell_text(value)


_ENCODER = json.JSONEncoder(ensure_ascii=False, default=_plain)
