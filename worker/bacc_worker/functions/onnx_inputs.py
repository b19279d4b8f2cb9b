"""Converting arrays, lists and DataFrames to the input tensors that an ONNX model declares."""

import math
import re
from typing import Any

import numpy as np

from bacc_common.batch.arrays import Array, check_unrounded, largest_integer
from bacc_common.batch.conversion import to_numpy
from bacc_common.batch.dataframes import column_values, is_frame
from bacc_common.batch.fields import Fields, called
from bacc_common.batch.signature import TEXT, Signature, TensorSpec
from bacc_common.wire.tensors import DATATYPES
from bacc_worker.functions.refusals import Refusal


def by_input_name(columns: Fields, signature: Signature, given: Fields) -> Fields:
    """Return the `columns` under the names of the model's inputs, except inputs in `given`."""
    names = [spec.name for spec in signature.inputs if spec.name not in given]
    if "" not in columns:
        lacking = {*names} - columns.keys()
        if len(lacking) == len(names) == 1 < len(signature.inputs):  # a table's columns
            return {names[0]: np.column_stack([*columns.values()])}
        return {_identifier(k) if _identifier(k) in lacking else k: c for k, c in columns.items()}
    if is_frame(x := columns[""]):
        labels = {_identifier(str(label)): label for label in x.columns}
        labels |= {str(label): label for label in x.columns}
        is_wide = any(
            math.prod(own.shape[1:]) != 1 for own in signature.inputs if own.name in names
        )
        if len(names) == 1 and (is_wide or names[0] not in labels):
            return {names[0]: x.to_numpy()}
        if absent := [name for name in names if name not in labels]:
            raise Refusal(f"the DataFrame has no column for the model's inputs {absent!r:.300}")
        return {name: _from_series(x[labels[name]]) for name in names}
    return {names[0] if len(names) == 1 else "": x}


def as_feed(column: Any, spec: TensorSpec, largest: int | None) -> Array:
    """Convert a column to the array that a model's input declares.

    `largest` is set if the user gave integers, even if coding has made floats of them.
    """
    array = _as_text(column, spec) if spec.datatype == TEXT else _as_numbers(column, spec, largest)
    if array.size == 1 and (not spec.shape or not array.ndim):
        array = array.reshape((1,) * len(spec.shape))
    elif array.ndim == 1 and spec.shape[1:] == (1,):
        array = array[:, None]
    spec.check_shape(array.shape)
    return array


def _identifier(column: str) -> str:
    """Return the name that skl2onnx gives to the input for a column."""
    return re.sub(r"\W|^(?=\d)", "_", column)


def _from_series(series: Any) -> Array:
    values = column_values(series)
    return np.array(values, object) if isinstance(values, list) else values


def _as_text(column: Any, spec: TensorSpec) -> Array:
    array = np.array(column, object)
    for entry in array.flat:
        if not isinstance(entry, str):
            raise Refusal(f"the model takes the input {spec.name!r} as text, and got {entry!r:.40}")
    return array


def _as_numbers(column: Any, spec: TensorSpec, largest: int | None) -> Array:
    array, what = to_numpy(column), f"the input {spec.name!r}"
    dtype = DATATYPES[spec.datatype]
    if array.dtype == dtype and (largest is None or dtype.kind != "f"):
        return array
    if array.dtype == object:  # a column of pandas, in which None is a missing number
        entries = [np.nan if entry is None else entry for entry in array.flat]
        array = np.array(entries).reshape(array.shape)
    if array.dtype.kind not in "biuf":
        raise Refusal(f"the model takes {what} as {dtype}, and got values that are not numbers")
    if dtype.kind == "f":
        check_unrounded(largest or largest_integer(array), dtype.name, called("input", spec.name))
        return array.astype(dtype, copy=False)
    cast = array.astype(dtype, copy=False)
    if array.dtype.kind != "f":
        if not np.array_equal(cast, array):
            raise Refusal(f"{what} holds integers that do not fit the model's {dtype}")
    elif largest is not None or not np.array_equal(cast, array):
        raise Refusal(
            f"the model takes {what} as {dtype}, and got other numbers; give it integers, and a "
            "scheme that does not mix them, such as auto"
        )
    return cast
