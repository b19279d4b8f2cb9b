"""Signatures and rules as protobuf messages, and back."""

from collections.abc import Iterable
from typing import Any

from bacc_common.batch.batching_rules import BatchingRules
from bacc_common.batch.fields import Batch, fields_of, is_unmixable
from bacc_common.batch.info import AS_TORCH
from bacc_common.batch.signature import ANY, INPUT, OUTPUT, TEXT, Signature, TensorSpec
from bacc_common.batch.stacking import with_arrays
from bacc_common.errors import InputError
from bacc_common.wire.tensors import declare, for_wire
from bacc_proto import master_pb2
from bacc_proto.inference_pb2 import TensorMetadata


def signature_to_message(signature: Signature) -> master_pb2.Signature:
    inputs, outputs = ([TensorMetadata(**spec._asdict()) for spec in side] for side in signature)
    return master_pb2.Signature(inputs=inputs, outputs=outputs)


def signature_from_message(message: master_pb2.Signature) -> Signature:
    return Signature(_specs(message.inputs), _specs(message.outputs))


def example_of(given: Batch, reply: Batch) -> Signature | None:
    """Return the signature seen in one call, or None if the inference protocol cannot send it."""
    inputs = fields_of(given)
    if any(getattr(c, "kind", "VALUES") == "VALUES" for c in inputs.values() if is_unmixable(c)):
        return None
    [outputs] = with_arrays([fields_of(reply)], not is_unmixable(given))
    specs = (_spec_of(name or INPUT, column) for name, column in inputs.items())
    example = Signature(
        # Triton's tools need a second axis, which for text makes no difference to the function.
        tuple(own._replace(shape=(ANY, 1)) if own.datatype == TEXT else own for own in specs),
        tuple(
            _spec_of(name.partition(AS_TORCH)[0] or OUTPUT, column)
            for name, column in outputs.items()
        ),
    )
    try:
        example.check()
    except InputError:
        return None
    return example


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


def _spec_of(name: str, column: Any) -> TensorSpec:
    is_text = column.dtype.kind in "OU"
    datatype = TEXT if is_text else declare(for_wire(column).dtype, ()).datatype
    return TensorSpec(name, datatype, (ANY, *column.shape[1:])[: column.ndim])


def _specs(tensors: Iterable[TensorMetadata]) -> tuple[TensorSpec, ...]:
    return tuple(TensorSpec(each.name, each.datatype, tuple(each.shape)) for each in tensors)
