"""`bacc.function`, with which the owner of a function states how it is to be called.

The result is a plain Python function around the target, with a `Declaration` as an attribute. So
it is pickled, found in a file, bound as a method and decorated further like any other function.
"""

import functools
import inspect
import os
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, ParamSpec, TypeVar, overload

from bacc_common.data.batch import is_empty
from bacc_common.data.checks import check_amount, check_count
from bacc_common.data.packing import pack_input
from bacc_common.errors import InputError
from bacc_common.functions.onnx_files import OnnxFile, check_exists, onnx_file
from bacc_common.functions.onnx_models import cached_model
from bacc_common.functions.torch_graphs import as_module

P = ParamSpec("P")
R = TypeVar("R")

_ATTRIBUTE = "_bacc_declaration"


@dataclass(frozen=True, eq=False)
class CallSettings:
    """The keywords of `bacc.function`, checked. None means that nothing is stated."""

    max_batch: int | None = None
    timeout: float | None = None
    warmup: Any = None
    split: bool | None = None
    frame: bool | None = None

    def over(self, defaults: "CallSettings") -> "CallSettings":
        """These settings, with `defaults` for each that is not stated."""
        return replace(defaults, **{k: v for k, v in vars(self).items() if v is not None})


class Declaration(NamedTuple):
    target: Callable[..., Any] | OnnxFile
    settings: CallSettings
    module: str
    """The name of the module that called `bacc.function`."""


@overload
def function(
    target: None = None,
    /,
    *,
    max_batch: int | None = None,
    timeout: float | None = None,
    warmup: Any = None,
    split: bool | None = None,
    frame: bool | None = None,
) -> Callable[[Callable[P, R]], Callable[P, R]]: ...
@overload
def function(
    target: Callable[P, R],
    /,
    *,
    max_batch: int | None = None,
    timeout: float | None = None,
    warmup: Any = None,
    split: bool | None = None,
    frame: bool | None = None,
) -> Callable[P, R]: ...
@overload
def function(
    target: str | os.PathLike[str],
    /,
    *,
    max_batch: int | None = None,
    timeout: float | None = None,
    warmup: Any = None,
    split: bool | None = None,
    frame: bool | None = None,
) -> Callable[..., Any]: ...
def function(
    target: Any = None,
    /,
    *,
    max_batch: int | None = None,
    timeout: float | None = None,
    warmup: Any = None,
    split: bool | None = None,
    frame: bool | None = None,
) -> Any:
    """State how a function is to be called. Use it as a decorator, or to wrap a `target`.

    `target` is a callable, a PyTorch module or the path of an ONNX file, and is left as it is.
    The result can be called like it, and given wherever bacc takes a function.

    - `max_batch`: the most items in one call. More are computed in several calls.
    - `timeout`: seconds after which one call has hung. A worker then ends the function's process,
      and the task fails with a `FunctionError`. `simulate` and `coded_map` cannot enforce it.
    - `warmup`: a batch that each of a worker's processes computes, with no `params` and no
      timeout, before the worker offers the function. If that fails, the worker does not start.
    - `split`: False if an item's result depends on the other items, or the outputs have no row for
      each. Every request then reaches the function whole, and is never mixed or merged.
    - `frame`: True to get a pandas DataFrame even if all its columns are numbers.

    >>> import bacc, numpy as np
    >>> @bacc.function(max_batch=32, timeout=30, warmup=np.zeros((1, 3)))
    ... def score(batch):
    ...     assert len(batch) <= 32
    ...     return batch.sum(axis=1)
    >>> bacc.simulate(score, np.ones((500, 3)), workers=2, scheme="uncoded").values.shape
    (500,)
    """
    settings = CallSettings(
        None if max_batch is None else check_count("max_batch", max_batch),
        None if timeout is None else check_amount("timeout", timeout, zero=False),
        None if warmup is None else _check_warmup(warmup),
        _check_switch("split", split),
        _check_switch("frame", frame),
    )
    module = sys._getframe(1).f_globals.get("__name__", "")

    def decorate(target: Any) -> Callable[..., Any]:
        if file := onnx_file(target):
            check_exists(file)
        elif not callable(target):
            raise InputError(
                "bacc.function takes a callable, a PyTorch module or the path of an .onnx file, "
                f"not {target!r:.80}; give its settings by name, as in max_batch=32"
            )
        return declare(file or target, settings.over(settings_of(target)), module)

    return decorate if target is None else decorate(target)


def declare(
    target: Callable[..., Any] | OnnxFile, settings: CallSettings, module: str = ""
) -> Callable[..., Any]:
    """A new function that calls `target` and carries the `settings`."""

    def declared(*args: Any, **kwargs: Any) -> Any:
        own = cached_model(target) if isinstance(target, OnnxFile) else as_module(target)
        return own(*args, **kwargs)

    if callable(target):
        functools.update_wrapper(declared, target, updated=())
    setattr(declared, _ATTRIBUTE, Declaration(target, settings, module))
    return declared


def declaration_of(value: object) -> Declaration | None:
    """The declaration of `value`, or of what it binds or wraps with `functools`."""
    while isinstance(value, functools.partial):
        value = value.func
    found = getattr(value, _ATTRIBUTE, None)
    return found if isinstance(found, Declaration) else None


def settings_of(value: object) -> CallSettings:
    """What has been stated for a function, which may be nothing."""
    declaration = declaration_of(value)
    return declaration.settings if declaration else CallSettings()


def undeclared(value: Any) -> Any:
    """What was given to `bacc.function`, if `value` is its result, and otherwise `value`."""
    while inspect.isfunction(value) and (declaration := declaration_of(value)):
        # Another decorator may have copied the attribute, and must not be skipped.
        if getattr(value, "__wrapped__", declaration.target) is not declaration.target:
            break
        value = declaration.target
    return value


def _check_switch(name: str, value: object) -> bool | None:
    if value is None or isinstance(value, bool):
        return value
    raise InputError(f"{name} must be True or False, not {value!r:.80}")


def _check_warmup(warmup: Any) -> Any:
    try:
        batch = pack_input(warmup)
    except InputError as error:
        raise InputError(f"warmup must be a batch, as a job's input is, but {error}") from None
    if is_empty(batch) or not getattr(batch, "ndim", 1):
        raise InputError(f"warmup must be a batch of at least one item, not {warmup!r:.80}")
    return warmup
