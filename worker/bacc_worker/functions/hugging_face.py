"""Special handling for the models and pipelines of Hugging Face's `transformers`."""

import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

from bacc_common.batch.conversion import is_tensor
from bacc_common.batch.fields import Fields
from bacc_worker.functions.refusals import Refusal


def is_pipeline(target: object) -> bool:
    base = sys.modules.get("transformers.pipelines.base")
    return base is not None and isinstance(target, base.Pipeline)


def run_pipeline(pipeline: Any, x: Fields, params: Mapping[str, Any], were_integers: bool) -> Any:
    """Call a pipeline with a list of items. It would take an array or a dict for a single item."""
    if were_integers and any(getattr(c, "dtype", "") == np.float64 for c in x.values()):
        raise Refusal("a pipeline takes the items themselves; use the scheme auto")
    if "" in x:
        items = [*x[""]] if isinstance(x[""], np.ndarray) else x[""]
    else:
        items = [dict(zip(x, item, strict=True)) for item in zip(*x.values(), strict=True)]
    results = pipeline(items, **params)
    if len(items) != 1:
        return results
    # Some answer a list of one item with that item's result, which may itself be a list of one.
    is_bare = type(pipeline).__name__ == "FillMaskPipeline" or not isinstance(results, list)
    return [results] if is_bare or len(results) != 1 else results


def tensors_of(outputs: Any) -> Any:
    """Convert a model's `ModelOutput` to a dict of tensors, and leave other outputs as they are.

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
