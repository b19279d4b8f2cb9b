"""A function's keyword arguments as one serialised `Value`, or as hand-written JSON."""

from collections.abc import Mapping
from typing import Any

from google.protobuf.struct_pb2 import Struct

from bacc_common.batch.values import (
    CARRIED,
    ENCODING_ERRORS,
    AsTensor,
    as_array,
    decode_value,
    encode_value,
)
from bacc_common.errors import InputError
from bacc_proto.params_pb2 import Value, Values


def encode_params(params: Mapping[str, Any]) -> bytes:
    entries = []
    for name, value in params.items():
        try:
            entries += [Value(text=name), encode_value(value)]
        except ENCODING_ERRORS as error:
            raise InputError(
                f"the parameter {name!r} cannot travel to a worker: {error}; {CARRIED}"
            ) from None
    return Value(mapping=Values(values=entries)).SerializeToString()


def decode_params(data: bytes, as_tensor: AsTensor = as_array) -> dict[str, Any]:
    try:
        params = decode_value(data, as_tensor)
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"the typed parameters are malformed: {error}") from None
    if not isinstance(params, dict) or not all(isinstance(name, str) for name in params):
        raise InputError("the typed parameters must map names to values")
    return params


def params_from_struct(message: Struct) -> dict[str, Any]:
    try:
        return {name: _from_json(value) for name, value in message.items()}
    except ValueError:
        raise InputError("a parameter has no value") from None


def _from_json(value: Any) -> Any:
    """Convert a JSON value to Python, with whole numbers as integers.

    JSON has one kind of number, but functions need integers for axes and sizes.
    """
    if isinstance(value, Struct):
        return params_from_struct(value)
    if hasattr(value, "items"):
        return [_from_json(entry) for entry in value.items()]
    whole = isinstance(value, float) and value.is_integer() and abs(value) <= 2**53
    return int(value) if whole else value
