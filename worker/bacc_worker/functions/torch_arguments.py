"""Passing a dict of inputs to a PyTorch module, as one argument or as `forward`'s keywords."""

import inspect
import sys
from collections.abc import Mapping
from contextlib import suppress
from inspect import Parameter
from typing import Any

from bacc_common.batch.fields import Fields, bare_or_dict
from bacc_worker.functions.torch_graphs import exported_arguments, exported_inputs, is_scripted


class Arguments:
    """Passes inputs and `params` to one module."""

    def __init__(self, module: Any) -> None:
        self._module, self._signature = module, _signature(module)
        self._names = [
            name
            for name, parameter in self._signature.parameters.items()
            if parameter.kind not in (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)
        ]
        self._positional: int | None = None
        """How many arguments an exported module takes by position. It takes them no other way."""
        if (inputs := exported_inputs(module)) is not None:
            self._positional = len(exported_arguments(module, inputs)[0])

    def ways(self, x: Fields, params: Mapping[str, Any]) -> list[bool]:
        """List the ways to pass `x`, the likelier first: True as keywords, and False whole."""
        are_keywords = (
            x.keys().isdisjoint(params)
            and not x.keys().isdisjoint(self._names)
            and self._binds(**x, **params)
        )
        if not are_keywords:
            return [False]
        may_be_dict = self._names[0] in x and self._binds(x, **params)  # read as x["x"]
        return [True, False] if may_be_dict else [True]

    def call(self, x: Fields, params: Mapping[str, Any], as_keywords: bool) -> Any:
        args, keywords = ([], {**x, **params}) if as_keywords else ([bare_or_dict(x)], {**params})
        if self._positional is None:
            return self._module(*args, **keywords)
        named = dict(zip(self._names, args, strict=False)) | keywords
        return self._module(*[named.pop(n) for n in self._names[: self._positional]], **named)

    def _binds(self, /, *args: Any, **keywords: Any) -> bool:
        try:
            self._signature.bind(*args, **keywords)
        except TypeError:
            return False
        return True


def _signature(module: Any) -> inspect.Signature:
    """Return the signature of a module's `forward`, or of the module that it merely wraps."""
    module = getattr(module, "_orig_mod", module)  # of torch.compile
    if isinstance(module, sys.modules["torch"].nn.DataParallel):
        module = module.module
    with suppress(TypeError, ValueError, AttributeError):
        if not is_scripted(module):
            return inspect.signature(module.forward)
        return inspect.Signature(
            [
                Parameter(own.name, Parameter.POSITIONAL_OR_KEYWORD, default=_default(own))
                for own in module.forward.schema.arguments[1:]
            ]
        )
    return inspect.Signature()


def _default(argument: Any) -> object:
    return None if argument.has_default_value() else Parameter.empty
