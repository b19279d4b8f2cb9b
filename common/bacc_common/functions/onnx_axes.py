"""Reading from an ONNX model's declared axes whether its requests may be cut along the first."""

import re
from collections.abc import Callable, Sequence
from typing import Any

from bacc_common.data.traits import NO_AXIS, Traits
from bacc_common.functions.onnx_files import OnnxFile

# What exporters call an axis that the author has not named.
_UNNAMED = re.compile(r"\W*|none|unk\w*|.*_dim_\d+|.*dynamic_?(dimension|axes).*|-1|d\d+", re.I)
_ITEMS = re.compile(r".*batch.*|bsz?|b|n|(n|num)_?(samples|rows|items)", re.I)
_TIME = re.compile(r"(.*[\W_])?(seq|time)\w*|t|(n_?|num_)?(steps|frames)|(src|tgt)_?len\w*", re.I)
_SELECTING = "NonZero", "NonMaxSuppression", "Compress", "Unique"
"""The operators whose output has a row for each hit."""

Nodes = Sequence[Any]


def read_traits(
    file: OnnxFile, inputs: Nodes, outputs: Nodes, has_row_for_each: Callable[[], bool | None]
) -> Traits:
    """`has_row_for_each` tries the model, and returns None if that has shown nothing."""
    fixed = {node.name: _first_size(node) for node in inputs if _may_be_constant(node, inputs)}
    counting = [node for node in inputs if node.name not in fixed]
    whole = (
        not counting
        or _count_different_things(counting)
        or any(map(_is_time_first, counting))
        or _has_items_on_other_axes(counting, outputs)
        or _has_rows_of_its_own(file, counting, outputs, has_row_for_each)
    )
    return Traits(whole, frame=len(inputs) > 1, fixed_inputs=fixed)


def is_fixed(size: object) -> bool:
    return isinstance(size, int) and size > 0


def _first_size(node: Any) -> int:
    return int(node.shape[0]) if node.shape else NO_AXIS


def _may_be_constant(node: Any, inputs: Nodes) -> bool:
    """Whether an input has no axis, or a fixed one beside inputs that look more like items."""
    if not node.shape or not is_fixed(node.shape[0]):
        return not node.shape
    others = [other.shape for other in inputs if other.shape]
    is_one_value = node.shape == [1] and any(shape != [1] for shape in others)
    return is_one_value or not all(is_fixed(shape[0]) for shape in others)


def _name(size: object) -> str | None:
    """What an axis counts, if its author has said so. All names for a batch are one."""
    if not isinstance(size, str) or _UNNAMED.fullmatch(size):
        return None
    return "batch" if _ITEMS.fullmatch(size) else size


def _first_names(nodes: Nodes) -> set[str]:
    return {name for node in nodes if node.shape and (name := _name(node.shape[0]))}


def _count_different_things(inputs: Nodes) -> bool:
    sizes = {node.shape[0] for node in inputs if is_fixed(node.shape[0])}
    return len(sizes) > 1 or len(_first_names(inputs)) > 1


def _is_time_first(node: Any) -> bool:
    first, *others = map(_name, node.shape)
    return first != "batch" and ("batch" in others or bool(first and _TIME.fullmatch(first)))


def _has_items_on_other_axes(inputs: Nodes, outputs: Nodes) -> bool:
    """As in a matrix of all pairs, or an LSTM's last state of shape (layers, batch, units)."""
    firsts = {node.shape[0] for node in inputs if _name(node.shape[0])}
    # Some exporters give every free axis one name, which then says nothing.
    firsts -= {size for node in inputs if len(node.shape) > 2 for size in node.shape[2:]}
    return any(size in firsts for node in (*inputs, *outputs) for size in node.shape[1:])


def _has_rows_of_its_own(
    file: OnnxFile, inputs: Nodes, outputs: Nodes, has_row_for_each: Callable[[], bool | None]
) -> bool:
    """Whether some output has a row for each hit, or as many rows whatever the input has."""
    firsts = {node.shape[0] for node in inputs} - {None}
    unlike = [n for n in outputs if n.type[:6] == "tensor" and not firsts & {*n.shape[:1]}]
    if _first_names(unlike) - _first_names(inputs) - {"batch"}:
        return True
    unnamed = [n for n in unlike if not (n.shape and (is_fixed(n.shape[0]) or _name(n.shape[0])))]
    if unnamed and file.has_operator(_SELECTING):
        return True
    # An axis is often left fixed by mistake, and a single value looks like an unknown shape.
    if any(node.shape and is_fixed(node.shape[0]) for node in unlike):
        return not has_row_for_each()
    return not all(node.shape for node in unlike) and has_row_for_each() is False
