"""The arrays of a dataset, as dataset.proto names them."""

import math
from typing import Any

import numpy as np

from bacc_common.data.batch import check_names
from bacc_common.errors import InputError
from bacc_common.schemes import RAW_SCHEMES
from bacc_common.wire.tensors import declared_form
from bacc_proto.dataset_pb2 import DatasetInfo

ITEMS, TRANSPOSED = "items/", "transposed/"
ENCODER, ORDER, SAMPLE, SAMPLE_GROUPS = "encoder", "order", "sample", "sample_groups"

SCHEMES = ("parity", "berrut", "spline", *RAW_SCHEMES)

Form = tuple[np.dtype[Any], tuple[int, ...]]


def is_coded(array: str) -> bool:
    return array.startswith((ITEMS, TRANSPOSED))


def forms_of(info: DatasetInfo) -> dict[str, Form]:
    """The type and the shape of each array as it was put."""
    return {tensor.name: declared_form(tensor) for tensor in info.arrays}


def share_forms(info: DatasetInfo) -> dict[str, Form]:
    """Those of each array as a worker holds it."""
    return {
        name: (dtype, (-(-shape[0] // info.blocks), *shape[1:]) if is_coded(name) else shape)
        for name, (dtype, shape) in forms_of(info).items()
    }


def size_of(forms: dict[str, Form]) -> int:
    return sum(dtype.itemsize * math.prod(shape) for dtype, shape in forms.values())


def inputs_of(info: DatasetInfo, transposed: bool = False) -> dict[str, str]:
    """For each input of a function, the array that holds it."""
    prefix = TRANSPOSED if transposed else ITEMS
    names = (tensor.name for tensor in info.arrays)
    return {name.removeprefix(prefix): name for name in names if name.startswith(prefix)}


def check_contents(info: DatasetInfo) -> None:
    forms, inputs = forms_of(info), inputs_of(info)
    if inputs.keys() != {""}:
        check_names(inputs, "dataset")
    counts = {forms[array][1][0] for array in inputs.values()}
    known = {*inputs.values(), TRANSPOSED, ENCODER, ORDER, SAMPLE, SAMPLE_GROUPS}
    if len(counts) != 1 or len(forms) != len(info.arrays) or not forms.keys() <= known:
        raise InputError(f"a dataset cannot consist of {[*forms]!r:.300} with those shapes")
    if not 1 <= info.blocks <= 2**20 or not 1 <= info.shares <= 2**20:
        raise InputError(f"a dataset cannot have {info.blocks} blocks and {info.shares} shares")
    sampled = forms.get(SAMPLE_GROUPS, (None, (0,)))[1][0]
    expected: dict[str, object] = {
        ENCODER: ("f8", (info.shares, info.blocks)),
        SAMPLE_GROUPS: ("i8", (sampled,)),
        SAMPLE: ("f4", (sampled, info.blocks, forms.get(SAMPLE, (None, (0,)))[1][-1])),
    }
    if ORDER in forms:
        expected[ORDER] = "i8", (*counts,)
    for name, form in expected.items():
        if forms.get(name) != form:
            raise InputError(f"a dataset's {name} must have the type and shape {form}")
    if TRANSPOSED in forms and (ORDER in forms or forms[TRANSPOSED][1] != _turned(forms)):
        raise InputError("only a single matrix that is not arranged can be transposed")
    if info.scheme not in RAW_SCHEMES and any(
        dtype.char not in "fd" for name, (dtype, _) in forms.items() if is_coded(name)
    ):
        raise InputError(f"the {info.scheme} scheme needs items of type FP32 or FP64")


def _turned(forms: dict[str, Form]) -> tuple[int, ...] | None:
    shape = forms[ITEMS][1] if ITEMS in forms else ()
    return shape[::-1] if len(shape) == 2 else None
