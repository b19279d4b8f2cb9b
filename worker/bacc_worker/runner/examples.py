"""The signature that a function shows in one call, for clients of the inference protocol."""

from typing import Any

from bacc_common.batch.fields import Fields, is_unmixable
from bacc_common.batch.info import AS_TORCH
from bacc_common.batch.packed import Unmixable
from bacc_common.batch.signature import ANY, INPUT, OUTPUT, TEXT, Signature, TensorSpec
from bacc_common.batch.stacking import with_arrays
from bacc_common.errors import InputError
from bacc_common.wire.tensors import declare, for_wire


def example_of(inputs: Fields, reply: Fields) -> Signature | None:
    """Return the signature seen in one call, or None if the inference protocol cannot send it."""
    packed = (column for column in inputs.values() if isinstance(column, Unmixable))
    if any(getattr(column, "kind", "VALUES") == "VALUES" for column in packed):
        return None
    [outputs] = with_arrays([reply], not is_unmixable(inputs))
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


def _spec_of(name: str, column: Any) -> TensorSpec:
    is_text = column.dtype.kind in "OU"
    datatype = TEXT if is_text else declare(for_wire(column).dtype, ()).datatype
    return TensorSpec(name, datatype, (ANY, *column.shape[1:])[: column.ndim])
