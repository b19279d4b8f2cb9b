"""The names, types and shapes of the tensors that a function declares, as an ONNX model does."""

import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

from bacc_common.batch.fields import check_names
from bacc_common.errors import InputError

ANY = -1
"""The size of an axis that is not fixed."""
TEXT = "BYTES"
INPUT, OUTPUT = "input", "output"
"""The names of a single input and a single output that have no name of their own."""
_NUMBERS = {"BOOL", "FP16", "FP32", "FP64"} | {
    f"{kind}{bits}" for kind in ("INT", "UINT") for bits in (8, 16, 32, 64)
}
_MAX_RANK = 32
_MAX_CHARACTERS = 2**15  # of all names, because every heartbeat repeats them


class TensorSpec(NamedTuple):
    """The name, datatype and shape of one declared input or output."""

    name: str
    datatype: str
    shape: tuple[int, ...]
    """The shape, whose first axis counts the items and has any size. A single value has ()."""

    def check_shape(self, shape: Sequence[int]) -> None:
        if not self.shape:
            if math.prod(shape) != 1:
                raise InputError(f"the input {self.name!r} is one value, not of shape {[*shape]}")
            return
        if len(shape) != len(self.shape) or any(
            size not in (ANY, given) for size, given in zip(self.shape, shape, strict=True)
        ):
            raise InputError(
                f"the input {self.name!r} has items of shape {list(shape[1:])}, and the model "
                f"takes {list(self.shape[1:])}; the first axis counts the items"
            )


class Signature(NamedTuple):
    """The inputs and outputs that a function declares."""

    inputs: tuple[TensorSpec, ...]
    outputs: tuple[TensorSpec, ...]

    def check(self) -> None:
        for what, specs in ("model's input", self.inputs), ("model's output", self.outputs):
            check_names({spec.name: spec for spec in specs}, what)
            for name, datatype, shape in specs:
                known = datatype in _NUMBERS or datatype == TEXT
                if not (known and len(shape) <= _MAX_RANK and min(shape, default=0) >= ANY):
                    raise InputError(
                        f"the {what} {name!r} is {datatype!r:.40} of shape {shape!r:.200}"
                    )
        if sum(len(spec.name) for spec in self.inputs + self.outputs) > _MAX_CHARACTERS:
            raise InputError(
                f"the names of the model's tensors have over {_MAX_CHARACTERS} characters in all; "
                "shorten them"
            )

    def check_input_names(self, names: Collection[str]) -> None:
        if set(names) != {spec.name for spec in self.inputs}:
            own = ", ".join(repr(spec.name) for spec in self.inputs)
            given = ", ".join(repr(name) if name else "an array without a name" for name in names)
            raise InputError(f"the model's inputs are {own:.500}, but it was given {given:.500}")
