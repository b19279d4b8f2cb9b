"""The protocol's RPCs."""

import asyncio
from collections.abc import Mapping
from typing import Any

from bacc_common.errors import InputError, LimitError
from bacc_common.service.server import Guest
from bacc_master.api.inference.calls import Inference, Request, Response
from bacc_master.api.inference.parameters import check_tensor_parameters
from bacc_master.api.inference.protocol_tensors import SLICE, Input
from bacc_proto import inference_pb2 as pb

_CONTENTS = {
    "BOOL": "bool_contents",
    **dict.fromkeys(("INT8", "INT16", "INT32"), "int_contents"),
    **dict.fromkeys(("UINT8", "UINT16", "UINT32"), "uint_contents"),
    **{name: f"{name.lower()}_contents" for name in ("INT64", "UINT64", "FP32", "FP64")},
}
_MAX_ENTRIES = 2048  # tensors and parameters, each of which costs Python's time
_MAX_RESPONSE_BYTES = 2**31 - 2**20  # protobuf's


class InferenceService:
    def __init__(self, inference: Inference) -> None:
        self._inference, self._models = inference, inference.models

    def as_guest(self) -> Guest:
        descriptor = pb.DESCRIPTOR.services_by_name["GRPCInferenceService"]
        return Guest("inference", descriptor, self, ("ServerLive", "ServerReady", "ModelReady"))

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

    async def model_infer(
        self, request: pb.ModelInferRequest, context: Any
    ) -> pb.ModelInferResponse:
        inference = self._inference
        inference.count_bytes(request.ByteSize(), "received")
        with inference.call(request.model_name, request.model_version) as call:
            described = _describe(request, inference.limits.max_rank)
            await call.admit(described)
            for number, tensor in enumerate(described.inputs):
                if request.raw_input_contents:
                    _fill_from_bytes(tensor, request.raw_input_contents[number])
                else:
                    await _fill_from_contents(tensor, request.inputs[number].contents)
            response = await call.run()
            size = sum(output.array.nbytes for output in response.outputs)
            if size > _MAX_RESPONSE_BYTES:
                raise LimitError(f"the outputs have {size} bytes, too many for gRPC; use HTTP")
            call.reservation.reserve(size)
            inference.count_bytes(size, "sent")
            return await _to_message(response)


def _describe(request: pb.ModelInferRequest, max_rank: int) -> Request:
    if len(request.inputs) + len(request.outputs) + len(request.parameters) > _MAX_ENTRIES:
        raise InputError(f"the request has over {_MAX_ENTRIES} tensors and parameters")
    raw = len(request.raw_input_contents)
    if raw and (raw != len(request.inputs) or any(t.contents.ListFields() for t in request.inputs)):
        raise InputError("raw_input_contents must have an entry for each input, and none contents")
    for tensors in request.inputs, request.outputs:
        for tensor in tensors:
            check_tensor_parameters(tensor.name, tensor.parameters)
    return Request(
        request.id,
        _values(request.parameters),
        [Input(t.name, t.datatype, t.shape, max_rank) for t in request.inputs],
        [tensor.name for tensor in request.outputs],
    )


def _values(parameters: Mapping[str, pb.InferParameter]) -> dict[str, Any]:
    return {name: value for name, each in parameters.items() for _, value in each.ListFields()}


def _fill_from_bytes(tensor: Input, data: bytes) -> None:
    tensor.check_bytes(len(data))
    if data:
        tensor.incoming.add(data)


async def _fill_from_contents(tensor: Input, contents: pb.InferTensorContents) -> None:
    if (field := _CONTENTS.get(tensor.datatype)) is None:
        raise InputError(f"{tensor.what} is {tensor.datatype}, which needs raw_input_contents")
    values = getattr(contents, field)
    if len(values) != tensor.size:
        raise tensor.miscount(f"{len(values)} in {field}")
    for start in range(0, len(values), SLICE):
        if start:
            await asyncio.sleep(0)
        tensor.add_values(values[start : start + SLICE])


async def _to_message(response: Response) -> pb.ModelInferResponse:
    head: dict[str, Any] = response.head
    return pb.ModelInferResponse(
        **head,
        parameters={name: _parameter(value) for name, value in response.parameters.items()},
        outputs=[output.describe() for output in response.outputs],
        raw_output_contents=[b"".join(await output.raw()) for output in response.outputs],
    )


def _parameter(value: bool | float | str) -> pb.InferParameter:
    if isinstance(value, bool):
        return pb.InferParameter(bool_param=value)
    number = None if isinstance(value, str) else value
    return pb.InferParameter(string_param=str(value), double_param=number)
