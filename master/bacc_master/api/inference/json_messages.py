"""Requests and responses as JSON, with or without binary tensors after it."""

import json
import marshal
import math
from typing import Any, NamedTuple

import orjson

from bacc_common.data.signature import TEXT
from bacc_common.errors import InputError
from bacc_common.service.limits import Reservation
from bacc_master.api.inference.http_connection import Pieces
from bacc_master.api.inference.inputs import SLICE, Input, declare_input
from bacc_master.api.inference.outputs import Output
from bacc_master.api.inference.parameters import check_tensor_parameters
from bacc_master.api.inference.plans import Description

_KINDS = {str: "text", list: "an array", dict: "an object", bool: "true or false", int: "a count"}
_BYTES_FOR_A_NUMBER = 26  # as text, at most
_FEW_OUTPUTS = 8
_SIZE = "binary_data_size"


class JsonRequest(NamedTuple):
    """A request, with what differs from one to the next taken out of its description."""

    id: str
    data: list[Any]
    """For each input, its `data`, or else None."""
    sizes: list[int | None]
    """For each input that follows the JSON as raw bytes, their number."""
    key: bytes
    """It stands for all the rest."""


def take_apart(document: Any) -> JsonRequest:
    """Remove the id and the data from a parsed request."""
    entries, data, sizes = _field(document, "the request", "inputs", list), [], []
    for entry in entries:
        if type(entry) is not dict:
            raise InputError(f"an input must be a JSON object, not {entry!r:.60}")
        data.append(entry.pop("data", None))
        size = None
        if type(own := entry.get("parameters")) is dict and own.get(_SIZE) is not None:
            size = _field(own, "an input", _SIZE, int)
            del own[_SIZE]
        sizes.append(size)
    name = _field(document, "the request", "id", str, "") if "id" in document else ""
    document.pop("id", None)
    return JsonRequest(name, data, sizes, marshal.dumps(document, 2))


def describe(document: Any, max_rank: int) -> Description:
    """Read a request that has been taken apart."""
    parameters = _field(document, "the request", "parameters", dict, {})
    by_default = _field(parameters, "the parameters", "binary_data_output", bool, False)
    inputs, outputs, binary = [_input(entry, max_rank) for entry in document["inputs"]], [], {}
    for entry in _field(document, "the request", "outputs", list, []):
        outputs.append(name := _field(entry, "an output", "name", str))
        binary[name] = _field(
            _parameters(entry, name), "an output", "binary_data", bool, by_default
        )
    return Description(parameters, inputs, outputs, binary, by_default)


def write_small_response(head: dict[str, Any], outputs: list[Output]) -> bytes | None:
    """The JSON in one go, if the outputs are a few finite numbers."""
    if len(outputs) > _FEW_OUTPUTS:
        return None
    entries = []
    for output in outputs:
        if output.array.size > SLICE or (entry := output.describe())["datatype"] == TEXT:
            return None
        entry["data"] = output.array.ravel().tolist()
        entries.append(entry)
    try:
        text = orjson.dumps({**head, "outputs": entries})
    except orjson.JSONEncodeError:
        return None
    return None if b"null" in text else text  # which is what orjson makes of NaN


async def write_response(
    head: dict[str, Any], outputs: list[Output], asked: Description, reservation: Reservation
) -> tuple[Pieces, Pieces]:
    """The JSON, and the bytes that follow it."""
    text: Pieces = [_opened(head, "outputs")]
    binary: Pieces = []
    for number, output in enumerate(outputs):
        text.append(b"," * bool(number))
        if asked.binary_outputs.get(output.name, asked.binary_by_default):
            binary += (pieces := await output.raw())
            size = {_SIZE: sum(map(len, pieces))}
            text.append(_dumps({**output.describe(), "parameters": size}))
        else:
            reservation.reserve(max(output.array.size * _BYTES_FOR_A_NUMBER, output.nbytes))
            first, *rest = await output.in_slices(_texts if output.is_text else _numbers) or [b""]
            text += [_opened(output.describe(), "data"), first[1:], *rest, b"]}"]
    return [*text, b"]}"], binary


def _input(entry: Any, max_rank: int) -> Input:
    name = _field(entry, "an input", "name", str)
    what = f"the input {name!r:.100}"
    shape = _field(entry, what, "shape", list)
    if not all(type(size) is int and abs(size) < 2**63 for size in shape):
        raise InputError(f"the shape of {what} must list whole numbers, not {shape!r:.100}")
    datatype, own = _field(entry, what, "datatype", str), _parameters(entry, name)
    return declare_input(name, datatype, shape, max_rank, own.get("content_type"))


def _parameters(entry: Any, name: str) -> Any:
    parameters = _field(entry, f"the tensor {name!r:.100}", "parameters", dict, {})
    check_tensor_parameters(name, parameters)
    return parameters


def _field(owner: Any, what: str, key: str, kind: type, default: Any = None) -> Any:
    if not isinstance(owner, dict):
        raise InputError(f"{what} must be a JSON object, not {owner!r:.60}")
    value = default if owner.get(key) is None else owner[key]
    if value is None:
        raise InputError(f"{what} has no {key!r}")
    if type(value) is not kind:
        raise InputError(f"{key!r} of {what} must be {_KINDS[kind]}, not {value!r:.60}")
    return value


def _numbers(values: list[Any]) -> bytes:
    """The entries of a JSON array, each after a comma."""
    if b"null" in (text := orjson.dumps(values)):
        # JSON has no such numbers. NumPy and JavaScript both read these as them.
        text = orjson.dumps([own if math.isfinite(own) else json.dumps(own) for own in values])
    return b"," + text[1:-1]


def _texts(values: list[str | bytes]) -> bytes:
    """The entries of a JSON array, each after a comma."""
    try:
        return (
            b"," + _dumps([own if isinstance(own, str) else own.decode() for own in values])[1:-1]
        )
    except UnicodeError:
        raise InputError(
            "an output holds bytes that are not UTF-8; ask for it with the parameter binary_data"
        ) from None


def _opened(fields: dict[str, Any], last: str) -> bytes:
    """An object, up to where the entries of its last field would begin."""
    return _dumps({**fields, last: []}).removesuffix(b"]}")


def _dumps(value: Any) -> bytes:
    try:
        return orjson.dumps(value)
    except orjson.JSONEncodeError:  # text with half of a surrogate pair
        return json.dumps(value, separators=(",", ":")).encode()
