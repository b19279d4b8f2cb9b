"""The Open Inference Protocol over gRPC."""

import asyncio
import time
from collections.abc import Mapping
from functools import partial
from typing import Any

from bacc_common.errors import InputError, LimitError
from bacc_common.service.server import Service
from bacc_master.api.inference.calls import Inference, InferenceCall, Response
from bacc_master.api.inference.inputs import SLICE, Input, Raw, declare_input
from bacc_master.api.inference.parameters import check_tensor_parameters
from bacc_master.api.inference.plans import Description
from bacc_proto import inference_pb2 as pb

_CONTENTS = {
    "BOOL": "bool_contents",
    "BYTES": "bytes_contents",
    **dict.fromkeys(("INT8", "INT16", "INT32"), "int_contents"),
    **dict.fromkeys(("UINT8", "UINT16", "UINT32"), "uint_contents"),
    **{name: f"{name.lower()}_contents" for name in ("INT64", "UINT64", "FP32", "FP64")},
}
_MAX_ENTRIES = 2048  # tensors and parameters, each of which costs Python's time
_MAX_RESPONSE_BYTES = 2**31 - 2**20  # protobuf's
_TOO_MANY = f"the request has over {_MAX_ENTRIES} tensors and parameters"
_RAW_OR_CONTENTS = "raw_input_contents must have an entry for each input, and none contents"


class InferenceService:
    """The handlers of the RPCs of the protocol's `GRPCInferenceService`."""

    def __init__(self, inference: Inference) -> None:
        self._inference, self._models = inference, inference.models

    def as_service(self) -> Service:
        descriptor = pb.DESCRIPTOR.services_by_name["GRPCInferenceService"]
        return Service(descriptor, [self], "inference", ("ServerLive", "ServerReady", "ModelReady"))

    async def server_live(self, request: object, context: Any) -> pb.ServerLiveResponse:
        return pb.ServerLiveResponse(live=True)

    async def server_ready(self, request: object, context: Any) -> pb.ServerReadyResponse:
        return pb.ServerReadyResponse(ready=self._models.server_ready)

    async def model_ready(
        self, request: pb.ModelReadyRequest, context: Any
    ) -> pb.ModelReadyResponse:
        return pb.ModelReadyResponse(ready=self._models.is_ready(request.name, request.version))

    async def server_metadata(self, request: object, context: Any) -> pb.ServerMetadataResponse:
        return pb.ServerMetadataResponse(**self._models.server_metadata())

    async def model_metadata(
        self, request: pb.ModelMetadataRequest, context: Any
    ) -> pb.ModelMetadataResponse:
        model = self._models.find(request.name, request.version)
        return pb.ModelMetadataResponse(**model.metadata())

    async def model_config(
        self, request: pb.ModelConfigRequest, context: Any
    ) -> pb.ModelConfigResponse:
        config: Any = self._models.find(request.name, request.version).config()
        return pb.ModelConfigResponse(config=config)

    async def repository_index(self, request: object, context: Any) -> pb.RepositoryIndexResponse:
        return pb.RepositoryIndexResponse(models=self._models.index())

    async def model_infer(
        self, request: pb.ModelInferRequest, context: Any
    ) -> pb.ModelInferResponse:
        inference, arrived = self._inference, time.monotonic()
        inference.count_bytes(size := request.ByteSize(), "received")
        with InferenceCall(inference, request.model_name, request.model_version, arrived) as call:
            identity, raw, contents = _take_apart(request)
            description = partial(_describe, request, inference.limits.max_rank)
            sizes = [*map(len, raw), *[None] * len(contents)]
            await call.admit(request.SerializeToString(), description, sizes, size)
            for tensor, own in zip(call.description.inputs, contents, strict=False):
                raw.append(await _encode(tensor, own))
            response = await call.run(raw)
            size = sum([output.nbytes for output in response.outputs])
            if size > _MAX_RESPONSE_BYTES:
                raise LimitError(f"the outputs have {size} bytes, too many for gRPC; use HTTP")
            call.reserve(size)
            inference.count_bytes(size, "sent")
            return await _to_message(response, call.function, identity)


def _take_apart(
    request: pb.ModelInferRequest,
) -> tuple[str, list[Raw], list[pb.InferTensorContents]]:
    """Remove and return a request's id, and the raw data or else the contents of its inputs."""
    identity, inputs, raw = request.id, request.inputs, request.raw_input_contents
    if len(inputs) > _MAX_ENTRIES:
        raise InputError(_TOO_MANY)
    if raw and len(raw) != len(inputs):
        raise InputError(_RAW_OR_CONTENTS)
    data: list[Raw] = [*raw]
    contents = [] if data else [tensor.contents for tensor in inputs]
    for tensor in () if data else inputs:
        tensor.ClearField("contents")
    request.ClearField("raw_input_contents")
    if identity:
        request.ClearField("id")
    return identity, data, contents


def _describe(request: pb.ModelInferRequest, max_rank: int) -> Description:
    """Build the `Description` of a request that has been through `_take_apart`."""
    if len(request.inputs) + len(request.outputs) + len(request.parameters) > _MAX_ENTRIES:
        raise InputError(_TOO_MANY)
    if any(tensor.contents.ListFields() for tensor in request.inputs):
        raise InputError(_RAW_OR_CONTENTS)
    for output in request.outputs:
        check_tensor_parameters(output.name, output.parameters)
    inputs = []
    for tensor in request.inputs:
        check_tensor_parameters(tensor.name, tensor.parameters)
        kind = _values(tensor.parameters).get("content_type")
        inputs.append(declare_input(tensor.name, tensor.datatype, tensor.shape, max_rank, kind))
    return Description(_values(request.parameters), inputs, [own.name for own in request.outputs])


def _values(parameters: Mapping[str, pb.InferParameter]) -> dict[str, Any]:
    return {name: value for name, each in parameters.items() for _, value in each.ListFields()}


async def _encode(tensor: Input, contents: pb.InferTensorContents) -> Raw:
    """Encode an input's typed `contents` as the protocol's raw bytes."""
    if (field := _CONTENTS.get(tensor.datatype)) is None:
        raise InputError(f"{tensor.what} is {tensor.datatype}, which needs raw_input_contents")
    values = getattr(contents, field)
    if len(values) != tensor.size:
        raise tensor.miscount(f"{len(values)} in {field}")
    raw = bytearray()
    for start in range(0, len(values), SLICE):
        if start:
            await asyncio.sleep(0)
        raw += tensor.encode(values[start : start + SLICE])
    return raw


async def _to_message(response: Response, name: str, identity: str) -> pb.ModelInferResponse:
    return pb.ModelInferResponse(
        model_name=name,
        model_version=response.version,
        id=identity,
        parameters={key: _parameter(value) for key, value in response.parameters.items()},
        outputs=[output.describe() for output in response.outputs],
        raw_output_contents=[b"".join(await output.raw()) for output in response.outputs],
    )


def _parameter(value: bool | float | str) -> pb.InferParameter:
    if isinstance(value, bool):
        return pb.InferParameter(bool_param=value)
    number = None if isinstance(value, str) else value
    return pb.InferParameter(string_param=str(value), double_param=number)
