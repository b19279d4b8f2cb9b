"""Python values as `Value` messages, with their types and their order, and without pickle."""

import importlib
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
from google.protobuf.message import DecodeError

from bacc_common.data.arrays import Array
from bacc_common.data.conversion import is_tensor, to_numpy
from bacc_common.errors import InputError
from bacc_proto.params_pb2 import Value, Values
from bacc_proto.tensor_pb2 import Tensor

_MAX_DEPTH = 30  # protobuf parses 100 levels, and each of ours takes two
_MAX_BYTES = 2**31 - 2**20
_ARRAY_TYPE = re.compile(r"[<>|][biufcmMSU]\d+(\[\w+\])?", re.ASCII)
_PLAIN = {bool: "truth", float: "real", str: "text", bytes: "data"}


def encode_params(params: Mapping[str, Any]) -> bytes:
    """Subclasses, such as a named tuple, travel as their base type."""
    entries = []
    for name, value in params.items():
        try:
            entries += [Value(text=name), _encode(value, 0)]
        except (TypeError, ValueError, RuntimeError) as error:
            raise InputError(
                f"the parameter {name!r} cannot travel to a worker: {error}; use numbers, text, "
                "bytes, None, arrays, tensors, and lists, tuples and dicts of these"
            ) from None
    return Value(mapping=Values(values=entries)).SerializeToString()


def decode_params(
    data: bytes, as_tensor: Callable[[Array, str], Any] = lambda array, kind: array
) -> dict[str, Any]:
    """`as_tensor` makes a torch tensor from an array and the name of its type."""
    try:
        params = _decode(Value.FromString(data), as_tensor)
    except (DecodeError, TypeError, ValueError, OverflowError) as error:
        raise InputError(f"the typed parameters are malformed: {error}") from None
    if not isinstance(params, dict) or not all(isinstance(name, str) for name in params):
        raise InputError("the typed parameters must map names to values")
    return params


def _encode(value: Any, depth: int) -> Value:
    def several(entries: Iterable[Any]) -> Values:
        return Values(values=[_encode(entry, depth + 1) for entry in entries])

    if depth > _MAX_DEPTH:
        raise ValueError(f"it is nested more than {_MAX_DEPTH} deep")
    if value is None:
        return Value(none=True)
    if is_tensor(value):
        return Value(torch_tensor=_tensor(to_numpy(value), str(value.dtype).removeprefix("torch.")))
    if isinstance(value, np.ndarray | np.generic) and _is_plain_array(value):
        tensor = _tensor(np.asarray(value))
        return Value(array=tensor) if isinstance(value, np.ndarray) else Value(array_scalar=tensor)
    if isinstance(value, np.ndarray) and hasattr(value, "mask"):
        return Value(masked_array=several([value.data, value.mask, vars(value)["_fill_value"]]))
    if isinstance(value, np.ndarray):
        described = "T" if value.dtype.kind == "T" else np.lib.format.dtype_to_descr(value.dtype)
        return Value(other_array=several([described, value.shape, value.ravel().tolist()]))
    for kind, field in _PLAIN.items():
        if isinstance(value, kind):
            plain: dict[str, Any] = {field: value}
            return Value(**plain)
    if isinstance(value, int):
        return Value(integer=value) if value.bit_length() < 64 else Value(long_integer=hex(value))
    if isinstance(value, complex):
        return Value(complex_number=several([value.real, value.imag]))
    if isinstance(value, range):
        return Value(range_of=several([value.start, value.stop, value.step]))
    if isinstance(value, Mapping):
        return Value(mapping=several(part for entry in value.items() for part in entry))
    if isinstance(value, tuple):
        return Value(tuple_of=several(value))
    if isinstance(value, list):
        return Value(list_of=several(value))
    if hasattr(value, "tolist"):
        return _encode(value.tolist(), depth + 1)
    raise TypeError(f"it holds {value!r:.80}")


def _is_plain_array(value: Any) -> bool:
    return not hasattr(value, "mask") and bool(_ARRAY_TYPE.fullmatch(value.dtype.str))


def _tensor(array: Array, torch_type: str = "") -> Tensor:
    if array.nbytes > _MAX_BYTES:
        raise ValueError(f"it has {array.nbytes} bytes, and may have {_MAX_BYTES}")
    return Tensor(
        datatype=array.dtype.str, shape=array.shape, raw_data=array.tobytes(), name=torch_type
    )


def _decode(value: Value, as_tensor: Callable[[Array, str], Any]) -> Any:
    kind = value.WhichOneof("kind")
    if kind is None:
        raise ValueError("a value has no kind")
    content = getattr(value, kind)
    if isinstance(content, Values):
        return _CONTAINERS[kind]([_decode(entry, as_tensor) for entry in content.values])
    if isinstance(content, Tensor):
        if not _ARRAY_TYPE.fullmatch(content.datatype):
            raise ValueError(f"{content.datatype!r:.40} is not the type of an array")
        array = np.ndarray(tuple(content.shape), content.datatype, bytearray(content.raw_data))
        if kind == "torch_tensor":
            return as_tensor(array, content.name)
        return array if kind == "array" else array[()]
    return int(content, 16) if kind == "long_integer" else None if kind == "none" else content


def _other_array(described: Any, shape: tuple[int, ...], values: list[Any]) -> Array:
    if described == "T":
        return np.array(values, "T").reshape(shape)
    return np.fromiter(values, np.lib.format.descr_to_dtype(described)).reshape(shape)


_CONTAINERS: dict[str, Callable[[list[Any]], Any]] = {
    "list_of": list,
    "tuple_of": tuple,
    "mapping": lambda parts: dict(zip(parts[::2], parts[1::2], strict=True)),
    "complex_number": lambda parts: complex(*parts),
    "masked_array": lambda parts: np.ma.masked_array(parts[0], parts[1], fill_value=parts[2]),
    "other_array": lambda parts: _other_array(*parts),
    "range_of": lambda parts: range(*parts),
}


def as_torch_tensor(array: Array, kind: str) -> Any:
    try:
        torch = importlib.import_module("torch")
    except ImportError:
        raise InputError("a parameter is a torch tensor, and this worker has no PyTorch") from None
    return torch.from_numpy(array).to(getattr(torch, kind, None))
