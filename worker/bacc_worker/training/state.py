"""A model's parameters and buffers as one vector of bytes. Needs PyTorch."""

import hashlib

import numpy as np
import torch
from torch import nn

from bacc_common.batch.arrays import Array
from bacc_common.errors import InputError


def layout(model: nn.Module) -> str:
    """Return a digest of a model's tensors' names, shapes and types.

    Client and worker compare it to know that they have built the same model.
    """
    named = [*model.named_parameters(), *model.named_buffers()]
    for name, tensor in named:
        if nn.parameter.is_lazy(tensor):
            raise InputError(f"{name} is not initialised; have the factory run the model once")
        if tensor.is_complex() or tensor.layout != torch.strided:
            raise InputError(f"{name} is complex or sparse; only dense real tensors can be trained")
    text = repr([(name, tuple(tensor.shape), str(tensor.dtype)) for name, tensor in named])
    return hashlib.sha256(text.encode()).hexdigest()


def pack(model: nn.Module) -> Array:
    flat = (tensor.detach().cpu().reshape(-1) for tensor in _tensors(model))
    return np.concatenate([tensor.view(torch.uint8).numpy() for tensor in flat])


def unpack(model: nn.Module, state: Array) -> None:
    tensors = _tensors(model)
    sizes = [tensor.numel() * tensor.element_size() for tensor in tensors]
    if state.dtype != np.uint8 or state.shape != (sum(sizes),):
        raise InputError(f"the model's state has {sum(sizes)} bytes, but {state.nbytes} came")
    with torch.no_grad():
        for tensor, part in zip(tensors, torch.from_numpy(state).split(sizes), strict=True):
            if len(part):  # cloned, because a part may be misaligned for its type
                tensor.copy_(part.clone().view(tensor.dtype).view(tensor.shape))


def _tensors(model: nn.Module) -> list[torch.Tensor]:
    return [*model.parameters(), *model.buffers()]
