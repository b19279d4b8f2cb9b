"""Where the models and pipelines of Hugging Face's `transformers` differ from other functions."""

import sys
from collections.abc import Mapping
from typing import Any

from bacc_common.data.conversion import is_tensor


def is_pipeline(target: object) -> bool:
    base = sys.modules.get("transformers.pipelines.base")
    return base is not None and isinstance(target, base.Pipeline)


def run_pipeline(pipeline: Any, x: Any, params: Mapping[str, Any]) -> Any:
    """Call a pipeline. Some answer a list of one item with that item's result, and not a list."""
    results = pipeline(x, **params)
    if not (isinstance(x, list) and len(x) == 1):
        return results
    is_bare = not isinstance(results, list) or len(results) != 1
    if type(pipeline).__name__ == "FillMaskPipeline":  # whose one item may have one candidate
        is_bare = True
    return [results] if is_bare else results


def tensors_of(outputs: Any) -> Any:
    """A model's `ModelOutput` as a dict of tensors, and any other outputs as they are.

    A tuple, such as of hidden states, gives a tensor for each layer. The cache is left out.
    """
    generic = sys.modules.get("transformers.utils.generic")
    if generic is None or not isinstance(outputs, generic.ModelOutput):
        return outputs
    tensors = {}
    for name, output in outputs.items():
        if isinstance(output, tuple | list) and all(map(is_tensor, output)):
            tensors.update({f"{name}.{layer}": own for layer, own in enumerate(output)})
        elif is_tensor(output) or isinstance(output, list):
            tensors[name] = output
    return tensors
