"""Requests and responses as JSON, with or without binary tensors after it."""

import json
import math
from typing import Any, NamedTuple

import orjson

from bacc_common.errors import InputError
from bacc_common.service.limits import Reservation
from bacc_master.api.inference.calls import Request, Response
from bacc_master.api.inference.http_connection import Pieces
from bacc_master.api.inference.inputs import Input, declare_input
from bacc_master.api.inference.parameters import check_tensor_parameters

_KINDS = {str: "text", list: "an array", dict: "an object", bool: "true or false", int: "a count"}
_BYTES_FOR_A_NUMBER = 26  # as text, at most


class JsonRequest(NamedTuple):
    request: Request
    data: dict[str, Any]
    """By input. The others follow the JSON as bytes."""
    binary_outputs: dict[str, bool]
    binary_by_default: bool


def read_request(document: Any, max_rank: int) -> JsonRequest:
    parameters = _field(document, "the request", "parameters", dict, {})
    by_default = _field(parameters, "the parameters", "binary_data_output", bool, False)
    inputs, data = [], {}
    for entry in _field(document, "the request", "inputs", list):
        tensor, size = _input(entry, max_rank)
        inputs.append(tensor)
        if (size == -1) == (entry.get("data") is None):
            raise InputError(f"{tensor.what} needs either data or the parameter binary_data_size")
        if size == -1:
            data[tensor.name] = entry["data"]
        else:
            tensor.expect_bytes(size)
    outputs, binary = [], {}
    for entry in _field(document, "the request", "outputs", list, []):
        outputs.append(name := _field(entry, "an output", "name", str))
        binary[name] = _field(
            _parameters(entry, name), "an output", "binary_data", bool, by_default
        )
    request = Request(_field(document, "the request", "id", str, ""), parameters, inputs, outputs)
    return JsonRequest(request, data, binary, by_default)


async def write_response(
    response: Response, asked: JsonRequest, reservation: Reservation
) -> tuple[Pieces, Pieces]:
    """The JSON, and the bytes that follow it."""
    text: Pieces = [_opened({**response.head, "parameters": response.parameters}, "outputs")]
    binary: Pieces = []
    for number, output in enumerate(response.outputs):
        text.append(b"," * bool(number))
        if asked.binary_outputs.get(output.name, asked.binary_by_default):
            binary += (pieces := await output.raw())
            size = {"binary_data_size": sum(map(len, pieces))}
            text.append(_dumps({**output.describe(), "parameters": size}))
        else:
            reservation.reserve(max(output.array.size * _BYTES_FOR_A_NUMBER, output.nbytes))
            first, *rest = await output.in_slices(_texts if output.is_text else _numbers) or [b""]
            text += [_opened(output.describe(), "data"), first[1:], *rest, b"]}"]
    return [*text, b"]}"], binary


def _input(entry: Any, max_rank: int) -> tuple[Input, int]:
    """A declared input, and the size of its binary data or -1."""
    name = _field(entry, "an input", "name", str)
    what = f"the input {name!r:.100}"
    shape = _field(entry, what, "shape", list)
    if not all(type(size) is int and abs(size) < 2**63 for size in shape):
        raise InputError(f"the shape of {what} must list whole numbers, not {shape!r:.100}")
    datatype, own = _field(entry, what, "datatype", str), _parameters(entry, name)
    tensor = declare_input(name, datatype, shape, max_rank, own.get("content_type"))
    return tensor, _field(own, what, "binary_data_size", int, -1) if own else -1


def _parameters(entry: Any, name: str) -> Any:
    if "parameters" not in entry:
        return {}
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
