"""Signatures and rules as protobuf messages, and back."""

from collections.abc import Iterable

from bacc_common.batch.batching_rules import BatchingRules
from bacc_common.batch.signature import Signature, TensorSpec
from bacc_proto import master_pb2
from bacc_proto.inference_pb2 import TensorMetadata


def signature_to_message(signature: Signature) -> master_pb2.Signature:
    inputs, outputs = ([TensorMetadata(**spec._asdict()) for spec in side] for side in signature)
    return master_pb2.Signature(inputs=inputs, outputs=outputs)


def signature_from_message(message: master_pb2.Signature) -> Signature:
    return Signature(_specs(message.inputs), _specs(message.outputs))


def rules_to_message(rules: BatchingRules) -> master_pb2.BatchingRules:
    return master_pb2.BatchingRules(**rules._asdict())


def rules_from_message(message: master_pb2.BatchingRules) -> BatchingRules:
    return BatchingRules(
        message.whole,
        message.frame,
        dict(message.fixed_inputs),
        message.independent,
        message.uneven,
    )


def _specs(tensors: Iterable[TensorMetadata]) -> tuple[TensorSpec, ...]:
    return tuple(TensorSpec(each.name, each.datatype, tuple(each.shape)) for each in tensors)
