"""Deciding from an ONNX model's declared axes whether its requests may be cut along the first."""

import re
from collections.abc import Sequence
from typing import Any

from bacc_common.batch.batching_rules import NO_AXIS, BatchingRules
from bacc_worker.functions.onnx_files import OnnxFile

# What exporters call an axis that the author has not named.
_UNNAMED = re.compile(r"\W*|none|unk\w*|.*_dim_\d+|.*dynamic_?(dimension|axes).*|-1|d\d+", re.I)
_ITEMS = re.compile(
    r"(dynamic|n|num)?_?batch(es|_?size|_?dim)?|bsz?|b|n|(n|num)_?(samples|rows|items)", re.I
)
_TIME = re.compile(r"(.*[\W_])?(seq|time)\w*|t|(n_?|num_)?(steps|frames)|(src|tgt)_?len\w*", re.I)
_SELECTING = "NonZero", "NonMaxSuppression", "Compress", "Unique"
"""The operators whose output has a row for each hit."""

Nodes = Sequence[Any]


def read_traits(file: OnnxFile, inputs: Nodes, outputs: Nodes) -> BatchingRules:
    """Work out a model's rules. What its axes leave in doubt is checked as for any function."""
    fixed = {node.name: _first_size(node) for node in inputs if _may_be_constant(node, inputs)}
    counting = [node for node in inputs if node.name not in fixed]
    whole = (
        not counting
        or _count_different_things(counting)
        or any(map(_is_time_first, counting))
        or _has_items_on_other_axes(counting, outputs)
        or _has_rows_of_hits(file, counting, outputs)
    )
    return BatchingRules(whole, frame=len(inputs) > 1, fixed_inputs=fixed, uneven=len(counting) > 1)


def is_fixed(size: object) -> bool:
    return isinstance(size, int) and size > 0


def _first_size(node: Any) -> int:
    return int(node.shape[0]) if node.shape else NO_AXIS


def _may_be_constant(node: Any, inputs: Nodes) -> bool:
    """Return whether an input has no axis, or a fixed one while others look more like items."""
    if not node.shape or not is_fixed(node.shape[0]):
        return not node.shape
    others = [other.shape for other in inputs if other.shape]
    is_one_value = node.shape == [1] and any(shape != [1] for shape in others)
    return is_one_value or not all(is_fixed(shape[0]) for shape in others)


def _name(size: object) -> str | None:
    """Return the name that the author gave an axis, if any, with "batch" for any batch name."""
    if not isinstance(size, str) or _UNNAMED.fullmatch(size):
        return None
    return "batch" if _ITEMS.fullmatch(size) else size


def _first_names(nodes: Nodes) -> set[str]:
    return {name for node in nodes if node.shape and (name := _name(node.shape[0]))}


def _count_different_things(inputs: Nodes) -> bool:
    sizes = {node.shape[0] for node in inputs if is_fixed(node.shape[0])}
    return len(sizes) > 1 or len(_first_names(inputs)) > 1


def _is_time_first(node: Any) -> bool:
    first, *others = ((_name(size) or "").lower() for size in node.shape)
    has_later_batch = any("batch" in name for name in others)
    return "batch" not in first and (has_later_batch or bool(_TIME.fullmatch(first)))


def _has_items_on_other_axes(inputs: Nodes, outputs: Nodes) -> bool:
    """Return whether the batch axis also appears as a later axis of an input or an output.

    Examples are a matrix of all pairs, and an LSTM's last state of shape (layers, batch, units).
    """
    firsts = {node.shape[0] for node in inputs if _name(node.shape[0])}
    # Some exporters give every free axis one name, which then says nothing.
    firsts -= {size for node in inputs if len(node.shape) > 2 for size in node.shape[2:]}
    return any(size in firsts for node in (*inputs, *outputs) for size in node.shape[1:])


def _has_rows_of_hits(file: OnnxFile, inputs: Nodes, outputs: Nodes) -> bool:
    """Return whether some output may have a row for each hit, and not for each item."""
    firsts = [(node.shape or [None])[0] for node in outputs if node.type.startswith("tensor")]
    known = _first_names(inputs)
    is_unlike = any(not is_fixed(size) and _name(size) not in known for size in firsts)
    return is_unlike and file.has_operator(_SELECTING)
