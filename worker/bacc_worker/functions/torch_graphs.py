"""Support for PyTorch modules that are recorded graphs, from `torch.export` or TorchScript."""

import io
import sys
from typing import Any

from bacc_common.batch.conversion import is_tensor


def as_module(target: Any) -> Any:
    """Return the module of an exported program, and anything else as it is."""
    return target.module() if _is_program(target) else target


def is_module(value: object) -> bool:
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(value, torch.nn.Module)


def is_scripted(value: object) -> bool:
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(value, torch.jit.ScriptModule)


def exported_inputs(module: object) -> list[Any] | None:
    """Return placeholders for the inputs that a module was exported for, or None if it was not."""
    fx = sys.modules.get("torch.fx")
    if fx is None or not isinstance(module, fx.GraphModule) or not hasattr(module, "_in_spec"):
        return None
    return [node.meta.get("val") for node in module.graph.nodes if node.op == "placeholder"]


def exported_arguments(module: Any, leaves: list[Any]) -> tuple[tuple[Any, ...], dict[str, Any]]:
    """Build the positional and the keyword arguments of an exported module from `leaves`."""
    args, keywords = sys.modules["torch"].utils._pytree.tree_unflatten(leaves, module._in_spec)
    return args, keywords


def fixed_batch_size(module: object) -> int | None:
    """Return the only batch size that a module takes, if it was exported without dynamic shapes."""
    sizes = [own.shape[0] for own in exported_inputs(module) or () if getattr(own, "ndim", 0)]
    return sizes[0] if sizes and isinstance(sizes[0], int) else None


def frozen_weights(module: Any) -> list[Any]:
    """Return the weights that `torch.jit.freeze` has turned from parameters into constants."""
    if not is_scripted(module) or not hasattr(module, "forward"):
        return []
    outputs = (node.output() for node in module.graph.findAllNodes("prim::Constant"))
    constants = (own.toIValue() for own in outputs if own.type().kind() == "TensorType")
    return [*filter(is_tensor, constants)]


def reduce_graph(value: Any) -> tuple[Any, ...] | None:
    """Return how to pickle a recorded graph in PyTorch's own format, or None for other values."""
    file, torch = io.BytesIO(), sys.modules.get("torch")
    if torch is not None and is_scripted(value):
        torch.jit.save(value, file)
        return _load_scripted, (file.getvalue(),)
    if torch is not None and (_is_program(value) or exported_inputs(value) is not None):
        torch.export.save(value if _is_program(value) else _exported_again(value), file)
        return _load_exported, (file.getvalue(),)
    return None


def _is_program(value: object) -> bool:
    export = sys.modules.get("torch.export")
    return export is not None and isinstance(value, export.ExportedProgram)


def _exported_again(module: Any) -> Any:
    """Export a program's module again, because only a program can be saved."""
    torch = sys.modules["torch"]
    examples, shapes = [], torch.export.ShapesCollection()
    for own in exported_inputs(module) or ():
        if isinstance(own, torch.Tensor):
            sizes = [size if isinstance(size, int) else size.node.hint or 2 for size in own.shape]
            free = {axis for axis, size in enumerate(own.shape) if not isinstance(size, int)}
            own = torch.zeros(sizes, dtype=own.dtype, device=own.device)
            shapes[own] = dict.fromkeys(free, torch.export.Dim.AUTO)
        examples.append(own)
    return torch.export.export(module, *exported_arguments(module, examples), dynamic_shapes=shapes)


def _load_scripted(saved: bytes) -> Any:
    import torch

    return torch.jit.load(io.BytesIO(saved))


def _load_exported(saved: bytes) -> Any:
    import torch

    return torch.export.load(io.BytesIO(saved)).module()
