"""Signatures and traits as protobuf messages, and back."""

from collections.abc import Iterable

from bacc_common.data.signature import Signature, TensorSpec
from bacc_common.data.traits import Traits
from bacc_proto import master_pb2
from bacc_proto.inference_pb2 import TensorMetadata


def signature_to_message(signature: Signature) -> master_pb2.Signature:
    inputs, outputs = ([TensorMetadata(**spec._asdict()) for spec in side] for side in signature)
    return master_pb2.Signature(inputs=inputs, outputs=outputs)


def signature_from_message(message: master_pb2.Signature) -> Signature:
    return Signature(_specs(message.inputs), _specs(message.outputs))


def traits_to_message(traits: Traits) -> master_pb2.Traits:
    return master_pb2.Traits(**traits._asdict())


def traits_from_message(message: master_pb2.Traits) -> Traits:
    return Traits(message.whole, message.frame, dict(message.fixed_inputs))


def _specs(tensors: Iterable[TensorMetadata]) -> tuple[TensorSpec, ...]:
    return tuple(TensorSpec(each.name, each.datatype, tuple(each.shape)) for each in tensors)
