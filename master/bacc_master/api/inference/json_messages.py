"""Reading an inference request from its JSON."""

from typing import Any, NamedTuple

from bacc_common.errors import InputError
from bacc_master.api.inference.inputs import Input, Raw, declare_input
from bacc_master.api.inference.json_text import find_arrays, parse_around
from bacc_master.api.inference.parameters import check_tensor_parameters
from bacc_master.api.inference.plans import Description

JSON_LENGTH = "Inference-Header-Content-Length"
"""The header that says where the JSON ends, if raw tensors follow it."""
BINARY_SIZE = "binary_data_size"

_KINDS = {str: "text", list: "an array", dict: "an object", bool: "true or false", int: "a count"}


class JsonRequest(NamedTuple):
    """A request's JSON, with the parts that differ from one request to the next taken out."""

    document: Any
    """The rest, which holds the request's description."""
    identity: str
    arrays: list[Any]
    """Each input's `data`, for `encode_array`, or None if it has none."""
    raw_sizes: list[int | None]
    """The size of each input's raw bytes after the JSON, or None if it has none."""


async def read_request(text: Raw) -> JsonRequest:
    """Parse a request's JSON, but for its inputs' data."""
    found = await find_arrays(text)
    while True:
        document, arrays, sizes, used = parse_around(text, found), [], [], set()
        for entry in _field(document, "the request", "inputs", list):
            sizes.append(_take_raw_size(entry))
            data = entry.pop("data", None)
            if type(data) is str and data in found and data not in used:
                used.add(data)
                data = found[data]
            arrays.append(data)
        if len(used) == len(found):
            break
        # An array called "data" elsewhere, as among the function's parameters, is parsed after all.
        found = {mark: array for mark, array in found.items() if mark in used}
    identity = _field(document, "the request", "id", str, "")
    document.pop("id", None)
    return JsonRequest(document, identity, arrays, sizes)


def describe(document: Any, max_rank: int) -> Description:
    """Build the `Description` of a `JsonRequest`'s document."""
    parameters = _field(document, "the request", "parameters", dict, {})
    by_default = _field(parameters, "the parameters", "binary_data_output", bool, False)
    inputs, outputs, binary = [_input(entry, max_rank) for entry in document["inputs"]], [], {}
    for entry in _field(document, "the request", "outputs", list, []):
        outputs.append(name := _field(entry, "an output", "name", str))
        binary[name] = _field(
            _parameters(entry, name), "an output", "binary_data", bool, by_default
        )
    return Description(parameters, inputs, outputs, binary, by_default)


def _take_raw_size(entry: Any) -> int | None:
    """Remove and return an input's `binary_data_size`, which for texts varies with their length."""
    if type(entry) is not dict:
        raise InputError(f"an input must be a JSON object, not {entry!r:.60}")
    own = entry.get("parameters")
    if type(own) is not dict or own.get(BINARY_SIZE) is None:
        return None
    size: int = _field(own, "an input", BINARY_SIZE, int)
    del own[BINARY_SIZE]
    return size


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
