"""Reading an inference request from an HTTP body: its JSON, and any raw tensors after that."""

from bacc_common.errors import InputError
from bacc_common.service.limits import Limits, Reservation
from bacc_master.api.inference.calls import Inference, InferenceCall
from bacc_master.api.inference.http_body import Body
from bacc_master.api.inference.http_connection import PIECE_BYTES, HttpRequest
from bacc_master.api.inference.inputs import Raw
from bacc_master.api.inference.json_messages import JsonRequest, describe, take_apart
from bacc_master.api.inference.json_text import Document, encode_list, parse_small
from bacc_master.api.inference.parameters import MAX_DESCRIPTION_BYTES
from bacc_master.api.inference.plans import Plan, TooLargeError, check_size

JSON_LENGTH = "Inference-Header-Content-Length"

_JSON_LENGTH_KEY = JSON_LENGTH.lower().encode()
# JSON declares no sizes before it has all come, and a small compressed body can hold gigabytes.
_MAX_JSON_BYTES = 2**28


async def receive(
    request: HttpRequest, call: InferenceCall, shared: Inference
) -> tuple[Plan, str, list[Raw]]:
    """Have the call admit the request, and return its plan, its id and its inputs' raw data."""
    length, body = request.headers.get(_JSON_LENGTH_KEY), None
    text: Raw | None = None if length or b"content-encoding" in request.headers else request.whole()
    if text is None:
        body = Body(request, shared.count_bytes)
        text = await _receive_json(body, _json_length(length), call.reservation, shared.limits)
    else:
        shared.count_bytes(len(text), "received")
        call.reservation.reserve(len(text))
    document = None
    if (parsed := parse_small(text)) is None:
        parsed = await (document := Document(text)).outline()
    asked = take_apart(parsed)
    plan = call.plans.get(asked.key) or await call.new_plan(
        asked.key, describe(parsed, shared.limits.max_rank)
    )
    call.admit(plan, _text_bytes(plan, asked, len(text)))
    data: list[Raw] = []
    for tensor, values, size in zip(plan.description.inputs, asked.data, asked.sizes):  # noqa: B905
        if size is None:
            data.append(
                await document.encode(tensor, values) if document else encode_list(tensor, values)
            )
        elif body is None or length is None:
            raise InputError(f"binary data needs the header {JSON_LENGTH}")
        else:
            data.append(await body.exactly(size, tensor.what))
    if body and await body.read(1):
        raise InputError("the body has more data than its inputs declare")
    return plan, asked.id, data


def _text_bytes(plan: Plan, asked: JsonRequest, json_bytes: int) -> int:
    """Check how each input's data comes, and return a bound on the size of the BYTES inputs."""
    in_json = raw = 0
    for number, tensor in enumerate(plan.description.inputs):
        size = asked.sizes[number]
        if (size is None) == (asked.data[number] is None):
            raise InputError(f"{tensor.what} needs either data or the parameter binary_data_size")
        if size is not None:
            tensor.check_bytes(size)
        if tensor.name in plan.texts:
            in_json, raw = (json_bytes, raw) if size is None else (in_json, raw + size)
    return in_json + raw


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


def _json_length(header: bytes | None) -> int | None:
    if header is None:
        return None
    if not (header.isdigit() and len(header) < 20 and int(header)):
        given = header.decode(errors="replace")
        raise InputError(f"{JSON_LENGTH} must be the JSON's size in bytes, not {given!r:.40}")
    return int(header)
