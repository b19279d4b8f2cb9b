"""Reading an inference request from an HTTP body: its JSON, and any raw tensors after that."""

import marshal
from functools import partial

from bacc_common.errors import InputError
from bacc_common.service.limits import Limits, Reservation
from bacc_master.api.inference.calls import Inference, InferenceCall
from bacc_master.api.inference.http_body import Body
from bacc_master.api.inference.http_connection import PIECE_BYTES, HttpRequest
from bacc_master.api.inference.inputs import Raw
from bacc_master.api.inference.json_messages import JSON_LENGTH, describe, read_request
from bacc_master.api.inference.json_text import encode_array
from bacc_master.api.inference.parameters import MAX_DESCRIPTION_BYTES
from bacc_master.api.inference.plans import TooLargeError, check_size

_JSON_LENGTH_KEY = JSON_LENGTH.lower().encode()
# JSON declares no sizes before it has all come, and a small compressed body can hold gigabytes.
_MAX_JSON_BYTES = 2**28


async def receive(
    request: HttpRequest, call: InferenceCall, shared: Inference
) -> tuple[str, list[Raw]]:
    """Read and admit a request, and return its id and its inputs' raw data."""
    body, length = Body(request, shared.count_bytes), _json_length(request)
    text = await _receive_json(body, length, call, shared.limits)
    document, identity, arrays, sizes = await read_request(text)
    description = partial(describe, document, shared.limits.max_rank)
    await call.admit(marshal.dumps(document, 2), description, sizes, len(text))
    data: list[Raw] = []
    for tensor, array, size in zip(call.description.inputs, arrays, sizes, strict=True):
        if (array is None) == (size is None):
            raise InputError(f"{tensor.what} needs either data or the parameter binary_data_size")
        if size is None:
            data.append(await encode_array(tensor, array))
        elif length is None:
            raise InputError(f"binary data needs the header {JSON_LENGTH}")
        else:
            data.append(await body.exactly(size, tensor.what))
    if await body.read(1):
        raise InputError("the body has more data than its inputs declare")
    return identity, data


async def _receive_json(
    body: Body, length: int | None, reservation: Reservation, limits: Limits
) -> Raw:
    if (length := length or body.length) is not None:
        _check_json_size(length, limits)
        reservation.reserve(length)
        return await body.exactly(length, "JSON")
    text = bytearray()
    while piece := await body.read(PIECE_BYTES):
        _check_json_size(len(text) + len(piece), limits)
        reservation.reserve(len(piece))
        text += piece
    return text


def _check_json_size(size: int, limits: Limits) -> None:
    if size > MAX_DESCRIPTION_BYTES:
        check_size(limits, size, "the JSON's size in bytes is at least")
    if size > _MAX_JSON_BYTES:
        raise TooLargeError(
            f"the JSON has over {_MAX_JSON_BYTES} bytes; send the tensors as binary data"
        )


def _json_length(request: HttpRequest) -> int | None:
    if (header := request.headers.get(_JSON_LENGTH_KEY)) is None:
        return None
    if not (header.isdigit() and len(header) < 20 and int(header)):
        given = header.decode(errors="replace")
        raise InputError(f"{JSON_LENGTH} must be the JSON's size in bytes, not {given!r:.40}")
    return int(header)
