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

from bacc_common.batch.checks import check_amount, check_count
from bacc_common.batch.fields import is_empty
from bacc_common.batch.packing import pack_input
from bacc_common.errors import InputError
from bacc_worker.functions.onnx_files import OnnxFile, check_exists, onnx_file
from bacc_worker.functions.onnx_models import cached_model
from bacc_worker.functions.torch_graphs import as_module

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
        """Return these settings, with the value from `defaults` for each that is not stated."""
        return replace(defaults, **{k: v for k, v in vars(self).items() if v is not None})


class Declaration(NamedTuple):
    """What `bacc.function` records: the target that it wraps, and the settings for calling it."""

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
    """Declare how workers should call a function: its batch size, timeout and warm-up.

    Use it as a decorator, with or without arguments, or call it on an existing `target`. A plain
    callable needs no declaration. On a worker, the flags `--max-batch`, `--task-timeout` and
    `--no-split` supply the settings that a function leaves at `None`.

    Args:
        target: A callable, a PyTorch module or the path of an ONNX file. It is not modified.
            Defaults to `None`, which returns a decorator.
        max_batch: The most items in one call. A larger task is computed in several calls. It
            declares that items do not affect each other, and on a cluster turns on dynamic
            batching, in which small requests share a call. Defaults to `None`, for no limit.
        timeout: The seconds after which one call counts as hung. The worker then kills the
            function's process, and the task fails with a `FunctionError`. `simulate` and
            `coded_map` cannot enforce this. Defaults to `None`, for no timeout.
        warmup: A batch that each of a worker's processes computes before the worker offers the
            function, with no `params` and no timeout. If that call fails, the worker does not
            start. Defaults to `None`, for no warm-up.
        split: Give `False` if an item's result depends on the other items, or if the outputs do not
            have one row for each item. Each request then reaches the function whole, and is never
            cut, coded or merged with others. Give `True` to declare that items do not affect each
            other. Defaults to `None`, with which bacc checks that in the function's first job, by
            computing a few items again, and runs requests whole if they differ.
        frame: Give `True` to receive a pandas DataFrame even if the input is an array or a dict of
            columns, as over HTTP. Defaults to `None`, with which the function gets what was sent.

    Returns:
        A function that can be called like `target`, and passed wherever bacc takes a function.
        Without a `target`, a decorator that makes such a function.

    Raises:
        InputError: A setting is invalid, or `target` is neither callable nor an existing ONNX file.

    Example:
        >>> import bacc, numpy as np
        >>> @bacc.function(max_batch=32, timeout=30, warmup=np.zeros((1, 3)))
        ... def score(batch):
        ...     assert len(batch) <= 32
        ...     return batch.sum(axis=1)
        >>> bacc.simulate(score, np.ones((500, 3)), workers=2).values.shape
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
    """Wrap `target` in a new function that carries the `settings`."""

    def declared(*args: Any, **kwargs: Any) -> Any:
        own = cached_model(target) if isinstance(target, OnnxFile) else as_module(target)
        return own(*args, **kwargs)

    if callable(target):
        functools.update_wrapper(declared, target, updated=())
    setattr(declared, _ATTRIBUTE, Declaration(target, settings, module))
    return declared


def declaration_of(value: object) -> Declaration | None:
    """Find the declaration of `value`, or of what it binds or wraps with `functools`."""
    while isinstance(value, functools.partial):
        value = value.func
    found = getattr(value, _ATTRIBUTE, None)
    return found if isinstance(found, Declaration) else None


def settings_of(value: object) -> CallSettings:
    """Return the settings that were declared for a function, which may be empty."""
    declaration = declaration_of(value)
    return declaration.settings if declaration else CallSettings()


def undeclared(value: Any) -> Any:
    """Return the target that `bacc.function` wrapped in `value`, or else `value` itself."""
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
    if is_empty(batch) or not getattr(batch.get(""), "ndim", 1):
        raise InputError(f"warmup must be a batch of at least one item, not {warmup!r:.80}")
    return warmup
