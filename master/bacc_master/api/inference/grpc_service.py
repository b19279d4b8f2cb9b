"""The protocol's RPCs."""

import asyncio
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

from bacc_common.errors import InputError, LimitError
from bacc_common.service.server import Guest
from bacc_master.api.inference.calls import Inference, InferenceCall, Request, Response
from bacc_master.api.inference.inputs import SLICE, Input, TextInput, declare_input
from bacc_master.api.inference.parameters import check_tensor_parameters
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
_RAW_OR_CONTENTS = "raw_input_contents must have an entry for each input, and none contents"

_Items = tuple[tuple[str, Any], ...]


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
        inference = self._inference
        inference.count_bytes(request.ByteSize(), "received")
        with InferenceCall(inference, request.model_name, request.model_version) as call:
            raw = request.raw_input_contents[: _MAX_ENTRIES + 1]
            described = _describe(request, raw, inference.limits.max_rank)
            await call.admit(described)
            for number, tensor in enumerate(described.inputs):
                if raw:
                    tensor.add_bytes(raw[number])
                else:
                    await _fill_from_contents(tensor, request.inputs[number].contents)
            response = await call.run()
            size = sum(output.nbytes for output in response.outputs)
            if size > _MAX_RESPONSE_BYTES:
                raise LimitError(f"the outputs have {size} bytes, too many for gRPC; use HTTP")
            call.reservation.reserve(size)
            inference.count_bytes(size, "sent")
            return await _to_message(response)


def _describe(request: pb.ModelInferRequest, raw: list[bytes], max_rank: int) -> Request:
    given, wanted, parameters = request.inputs, request.outputs, request.parameters
    if len(given) + len(wanted) + len(parameters) > _MAX_ENTRIES:
        raise InputError(f"the request has over {_MAX_ENTRIES} tensors and parameters")
    if raw and len(raw) != len(given):
        raise InputError(_RAW_OR_CONTENTS)
    inputs, outputs = [], []
    for number, entry in enumerate(given):
        own = _tensor_parameters(entry).get("content_type")
        inputs.append(
            tensor := declare_input(entry.name, entry.datatype, entry.shape, max_rank, own)
        )
        if raw and entry.HasField("contents") and entry.contents.ListFields():
            raise InputError(_RAW_OR_CONTENTS)
        if raw:
            tensor.expect_bytes(len(raw[number]))
        elif isinstance(tensor, TextInput):
            tensor.footprint += 2 * entry.contents.ByteSize()
    for output in wanted:
        _tensor_parameters(output)
        outputs.append(output.name)
    return Request(request.id, _values(parameters) if parameters else {}, inputs, outputs)


def _tensor_parameters(tensor: pb.InferTensor | pb.InferRequestedOutput) -> dict[str, Any]:
    if not (parameters := tensor.parameters):
        return {}
    check_tensor_parameters(tensor.name, parameters)
    return _values(parameters)


def _values(parameters: Mapping[str, pb.InferParameter]) -> dict[str, Any]:
    return {name: value for name, each in parameters.items() for _, value in each.ListFields()}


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
    head = response.head
    tensors = tuple(tuple(output.describe().items()) for output in response.outputs)
    model = head["model_name"], head.get("model_version", "")
    message = pb.ModelInferResponse.FromString(
        _description(*model, tuple(response.parameters.items()), tensors)
    )
    message.id = head.get("id", "")
    for output in response.outputs:
        message.raw_output_contents.append(b"".join(await output.raw()))
    return message


@lru_cache(maxsize=256)
def _description(name: str, version: str, parameters: _Items, outputs: tuple[_Items, ...]) -> bytes:
    """A response without its data. Many have the same, and parsing is quicker than building."""
    return pb.ModelInferResponse(
        model_name=name,
        model_version=version,
        parameters={key: _parameter(value) for key, value in parameters},
        outputs=[dict(output) for output in outputs],
    ).SerializeToString()


def _parameter(value: bool | float | str) -> pb.InferParameter:
    if isinstance(value, bool):
        return pb.InferParameter(bool_param=value)
    number = None if isinstance(value, str) else value
    return pb.InferParameter(string_param=str(value), double_param=number)
