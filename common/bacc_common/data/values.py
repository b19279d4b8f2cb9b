"""Encoding Python values as `Value` messages, keeping their types and order, without pickle."""

import importlib
import importlib.util
import itertools
import re
from collections.abc import Callable, Iterable, Mapping
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
from google.protobuf.message import DecodeError

from bacc_common.data.arrays import Array
from bacc_common.data.conversion import is_tensor, to_numpy, torch_type
from bacc_common.errors import InputError
from bacc_proto.params_pb2 import Value, Values
from bacc_proto.tensor_pb2 import Tensor

AsTensor = Callable[[Array, str], Any]
"""A function that decodes a torch tensor, given an array and PyTorch's name for its type."""

CARRIED = "use numbers, text, bytes, None, arrays, tensors, and lists, tuples and dicts of these"
ENCODING_ERRORS = TypeError, ValueError, RuntimeError

_MAX_DEPTH = 30  # protobuf parses 100 levels, and each of ours takes two
_MAX_BYTES = 2**31 - 2**20
_ARRAY_TYPE = re.compile(r"[<>|][biufcmMSU]\d+(\[\w+\])?", re.ASCII)
_PLAIN = {bool: "truth", float: "real", bytes: "data"}
_NUMBERS = {bool: np.bool_, int: np.int64, float: np.float64}
_LONG_LIST = 16  # entries from which a list of numbers is worth sending as an array


def encode_value(value: Any, depth: int = 0) -> Value:
    """Encode a value, or raise one of the `ENCODING_ERRORS`. Subclasses become their base type."""

    def several(entries: Iterable[Any]) -> Values:
        return Values(values=[encode_value(e, depth + 1) for e in entries])

    if depth > _MAX_DEPTH:
        raise ValueError(f"it is nested more than {_MAX_DEPTH} deep")
    if value is None:
        return Value(none=True)
    if isinstance(value, np.ndarray | np.generic) and is_plain_array(value):
        tensor = tensor_of(np.asarray(value))
        return Value(array=tensor) if isinstance(value, np.ndarray) else Value(array_scalar=tensor)
    if isinstance(value, str):
        try:
            return Value(text=value)
        except ValueError:
            return Value(text_with_surrogates=value.encode(errors="surrogatepass"))
    for kind, field in _PLAIN.items():
        if isinstance(value, kind):
            plain: dict[str, Any] = {field: value}
            return Value(**plain)
    if isinstance(value, int):
        return Value(integer=value) if value.bit_length() < 64 else Value(long_integer=hex(value))
    if isinstance(value, Mapping):
        return Value(mapping=several(part for entry in value.items() for part in entry))
    if isinstance(value, tuple):
        return Value(tuple_of=several(value))
    if isinstance(value, list):
        numbers = plain_numbers(value) if len(value) >= _LONG_LIST else None
        return Value(list_of=several(value)) if numbers is None else Value(plain=tensor_of(numbers))
    if is_tensor(value):
        return Value(torch_tensor=tensor_of(to_numpy(value), torch_type(value.dtype)))
    if isinstance(value, np.ndarray) and hasattr(value, "mask"):
        return Value(masked_array=several([value.data, value.mask, vars(value)["_fill_value"]]))
    if isinstance(value, np.ndarray):
        described = "T" if value.dtype.kind == "T" else np.lib.format.dtype_to_descr(value.dtype)
        return Value(other_array=several([described, value.shape, value.ravel().tolist()]))
    if isinstance(value, complex):
        return Value(complex_number=several([value.real, value.imag]))
    if type(value) is date:
        return Value(date=value.isoformat())
    if isinstance(value, time):
        return Value(time=value.isoformat())
    # pandas' subclasses may have nanoseconds, and its NaT has NaN for them.
    if isinstance(value, datetime) and not getattr(value, "nanosecond", 0):
        zone = getattr(value.tzinfo, "key", None)
        return Value(date_and_time=several([value.isoformat(), zone, value.fold]))
    if isinstance(value, timedelta) and not getattr(value, "nanoseconds", 0):
        return Value(duration=several([value.days, value.seconds, value.microseconds]))
    if isinstance(value, Decimal):
        return Value(decimal=str(value))
    if isinstance(value, range):
        return Value(range_of=several([value.start, value.stop, value.step]))
    if hasattr(value, "tolist"):
        return encode_value(value.tolist(), depth + 1)
    if hasattr(value, "__array_interface__"):  # such as an image of Pillow's
        return encode_value(np.asarray(value), depth + 1)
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


def as_tensor_or_array(array: Array, kind: str) -> Any:
    """Rebuild a torch tensor if PyTorch is installed: the `AsTensor` for a client."""
    return as_torch_tensor(array, kind) if importlib.util.find_spec("torch") else array


def _decode(value: Value, as_tensor: AsTensor) -> Any:
    kind = value.WhichOneof("kind")
    if kind is None:
        raise ValueError("a value has no kind")
    content = getattr(value, kind)
    if isinstance(content, Values):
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
