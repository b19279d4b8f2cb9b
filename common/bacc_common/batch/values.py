"""Encoding Python values as `Value` messages, keeping their types and order, without pickle."""

import importlib
import itertools
import re
from collections.abc import Callable, Mapping
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
from google.protobuf.message import DecodeError

from bacc_common.batch.arrays import Array
from bacc_common.batch.conversion import is_tensor, to_numpy, torch_type
from bacc_common.errors import InputError
from bacc_proto.params_pb2 import Value
from bacc_proto.tensor_pb2 import Tensor

AsTensor = Callable[[Array, str], Any]
"""A function that decodes a torch tensor, given an array and PyTorch's name for its type."""

CARRIED = "use numbers, text, bytes, None, arrays, tensors, and lists, tuples and dicts of these"
ENCODING_ERRORS = TypeError, ValueError, RuntimeError

_MAX_DEPTH = 30  # protobuf parses 100 levels, and each of ours takes two
_MAX_BYTES = 2**31 - 2**20
_ARRAY_TYPE = re.compile(r"[<>|][biufcmMSU]\d+(\[\w+\])?", re.ASCII)
_PLAIN = {str: "text", bool: "truth", float: "real", bytes: "data"}
_NUMBERS = {bool: np.bool_, int: np.int64, float: np.float64}
_LONG_LIST = 16  # entries from which a list of numbers is worth sending as an array


def encode_value(value: Any) -> Value:
    """Encode a value, or raise one of the `ENCODING_ERRORS`. Subclasses become their base type."""
    _fill(message := Value(), value, 0)
    return message


def _fill(message: Value, value: Any, depth: int) -> None:
    """Encode a value in place, because protobuf would copy a message at each level of nesting."""
    if depth > _MAX_DEPTH:
        raise ValueError(f"it is nested more than {_MAX_DEPTH} deep")
    field, content = _field_of(value)
    if isinstance(content, Tensor):
        getattr(message, field).CopyFrom(content)
    elif field in _CONTAINERS:
        (several := getattr(message, field)).SetInParent()
        add = several.values.add
        for entry in content:
            _fill(add(), entry, depth + 1)
    else:
        try:
            setattr(message, field, content)
        except ValueError:
            message.text_with_surrogates = content.encode(errors="surrogatepass")


def _field_of(value: Any) -> tuple[str, Any]:
    """Return the field of a `Value` that holds a value, and its content."""
    if field := _PLAIN.get(type(value)):
        return field, value
    if value is None:
        return "none", True
    if isinstance(value, int):
        return ("integer", value) if value.bit_length() < 64 else ("long_integer", hex(value))
    if isinstance(value, list):
        numbers = plain_numbers(value) if len(value) >= _LONG_LIST else None
        return ("list_of", value) if numbers is None else ("plain", tensor_of(numbers))
    if isinstance(value, dict | Mapping):
        return "mapping", itertools.chain.from_iterable(value.items())
    if isinstance(value, tuple):
        return "tuple_of", value
    if isinstance(value, np.ndarray | np.generic) and is_plain_array(value):
        field = "array" if isinstance(value, np.ndarray) else "array_scalar"
        return field, tensor_of(np.asarray(value))
    for kind, field in _PLAIN.items():
        if isinstance(value, kind):
            return field, value
    if is_tensor(value):
        return "torch_tensor", tensor_of(to_numpy(value), torch_type(value.dtype))
    if isinstance(value, np.ndarray) and hasattr(value, "mask"):
        return "masked_array", [value.data, value.mask, vars(value)["_fill_value"]]
    if isinstance(value, np.ndarray):
        described = "T" if value.dtype.kind == "T" else np.lib.format.dtype_to_descr(value.dtype)
        return "other_array", [described, value.shape, value.ravel().tolist()]
    if isinstance(value, complex):
        return "complex_number", [value.real, value.imag]
    if type(value) in (date, time):
        return type(value).__name__, value.isoformat()
    # pandas' subclasses may have nanoseconds, and its NaT has NaN for them.
    if isinstance(value, datetime) and not getattr(value, "nanosecond", 0):
        return "date_and_time", [value.isoformat(), getattr(value.tzinfo, "key", None), value.fold]
    if isinstance(value, timedelta) and not getattr(value, "nanoseconds", 0):
        return "duration", [value.days, value.seconds, value.microseconds]
    if isinstance(value, Decimal):
        return "decimal", str(value)
    if isinstance(value, range):
        return "range_of", [value.start, value.stop, value.step]
    if hasattr(value, "tolist"):
        return _field_of(value.tolist())
    if hasattr(value, "__array_interface__"):  # such as an image of Pillow's
        return _field_of(np.asarray(value))
    raise TypeError(f"it holds {value!r:.80}")


def decode_value(data: bytes | memoryview, as_tensor: AsTensor) -> Any:
    """Decode the value in a serialised message. Raises `ValueError` if it is malformed."""
    try:
        return _decode(Value.FromString(bytes(data)), as_tensor)
    except InputError:
        raise
    except (DecodeError, TypeError, ArithmeticError, LookupError) as error:
        raise ValueError(str(error)) from None


def plain_numbers(entries: list[Any]) -> Array | None:
    """Return the array whose `tolist` gives back exactly these nested lists, or None."""
    shape = [len(entries)]
    while (kinds := set(map(type, entries))) == {list} and len(shape) < _MAX_DEPTH:
        if len(lengths := set(map(len, entries))) > 1:
            return None
        shape += lengths
        entries = [*itertools.chain.from_iterable(entries)]
    if len(kinds) != 1 or (dtype := _NUMBERS.get(kinds.pop())) is None:
        return None
    try:
        return np.array(entries, dtype).reshape(shape)
    except OverflowError:
        return None


def is_plain_array(value: Any) -> bool:
    """Return whether a NumPy array or scalar is fully described by its type, shape and bytes."""
    return not hasattr(value, "mask") and bool(_ARRAY_TYPE.fullmatch(value.dtype.str))


def tensor_of(array: Array, name: str = "") -> Tensor:
    """Encode a plain array as the tensor in a `Value`. `name` is its PyTorch type, if any."""
    if array.nbytes > _MAX_BYTES:
        raise ValueError(f"it has {array.nbytes} bytes, and may have {_MAX_BYTES}")
    return Tensor(datatype=array.dtype.str, shape=array.shape, raw_data=array.tobytes(), name=name)


def array_of(tensor: Tensor) -> Array:
    """Decode the tensor in a `Value`: the inverse of `tensor_of`."""
    if not _ARRAY_TYPE.fullmatch(tensor.datatype):
        raise ValueError(f"{tensor.datatype!r:.40} is not the type of an array")
    return np.frombuffer(bytearray(tensor.raw_data), tensor.datatype).reshape(tuple(tensor.shape))


def as_array(array: Array, kind: str) -> Array:
    """Leave a tensor as an array: the `AsTensor` for processes that never import PyTorch."""
    return array


def as_torch_tensor(array: Array, kind: str) -> Any:
    """Rebuild a torch tensor: the `AsTensor` for a function, which gets what its caller gave."""
    try:
        torch = importlib.import_module("torch")
    except ImportError:
        raise InputError("a torch tensor was sent, and this worker has no PyTorch") from None
    return torch.from_numpy(array).to(getattr(torch, kind, None))


def _decode(value: Value, as_tensor: AsTensor) -> Any:
    kind = value.WhichOneof("kind")
    if kind is None:
        raise ValueError("a value has no kind")
    content = getattr(value, kind)
    if kind in _CONTAINERS:
        return _CONTAINERS[kind]([_decode(entry, as_tensor) for entry in content.values])
    if isinstance(content, Tensor):
        array = array_of(content)
        if kind == "torch_tensor":
            return as_tensor(array, content.name)
        if kind == "plain" and not array.size:  # a few bytes could stand for very many lists
            raise ValueError("a list of numbers has none")
        return array if kind == "array" else array.tolist() if kind == "plain" else array[()]
    return _SPELLED[kind](content) if kind in _SPELLED else content


def _other_array(described: Any, shape: tuple[int, ...], values: list[Any]) -> Array:
    if described == "T":
        return np.array(values, "T").reshape(shape)
    return np.fromiter(values, np.lib.format.descr_to_dtype(described)).reshape(shape)


def _date_and_time(text: str, zone: str | None, fold: int) -> datetime:
    moment = datetime.fromisoformat(text)
    return moment.replace(tzinfo=ZoneInfo(zone) if zone else moment.tzinfo, fold=fold)


_SPELLED: dict[str, Callable[[Any], Any]] = {
    "none": lambda _: None,
    "long_integer": lambda digits: int(digits, 16),
    "text_with_surrogates": lambda data: data.decode(errors="surrogatepass"),
    "date": date.fromisoformat,
    "time": time.fromisoformat,
    "decimal": Decimal,
}
_CONTAINERS: dict[str, Callable[[list[Any]], Any]] = {
    "list_of": list,
    "tuple_of": tuple,
    "mapping": lambda parts: dict(zip(parts[::2], parts[1::2], strict=True)),
    "complex_number": lambda parts: complex(*parts),
    "masked_array": lambda parts: np.ma.masked_array(parts[0], parts[1], fill_value=parts[2]),
    "other_array": lambda parts: _other_array(*parts),
    "range_of": lambda parts: range(*parts),
    "date_and_time": lambda parts: _date_and_time(*parts),
    "duration": lambda parts: timedelta(*parts),
}
