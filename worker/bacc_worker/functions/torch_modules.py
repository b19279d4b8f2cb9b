"""Calling a PyTorch module: in evaluation mode, and with tensors on its own device."""

import itertools
import sys
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property, partial
from typing import Any

import numpy as np

from bacc_common.batch.arrays import as_native, check_unrounded, largest_integer
from bacc_common.batch.conversion import is_tensor, map_leaves, snapshot, to_numpy, torch_type
from bacc_common.batch.fields import Fields, called
from bacc_common.batch.info import BatchInfo
from bacc_common.batch.values import as_torch_tensor
from bacc_common.errors import describe
from bacc_worker.functions.conversions import Attempt, first_answer
from bacc_worker.functions.hugging_face import tensors_of
from bacc_worker.functions.refusals import Refusal
from bacc_worker.functions.torch_arguments import Arguments
from bacc_worker.functions.torch_graphs import frozen_weights

_MOST_GUESSES = 8  # at which of several inputs of integers a module wants as floats

_modes: dict[int, tuple[int, list[Any]]] = {}
_modes_lock = threading.Lock()

Casts = dict[tuple[str, Any], Any]
"""The type that tensors are to get, by their input's name and the type that they have."""


class ModuleCaller:
    """Calls a PyTorch module on tensors of the types that were sent, and if that fails, others."""

    def __init__(self, module: Any) -> None:
        self._module, self._arguments = module, Arguments(module)
        self._may_mix: set[str] = set()
        """The boolean inputs that have been seen to give the same results as floats."""

    def __call__(self, x: Fields, params: Mapping[str, Any], info: BatchInfo) -> Any:
        types = info.tensor_types
        fields = {name: _tensors(own, types.get(name, "")) for name, own in x.items()}
        mixed = [name for name in info.largest if fields[name].is_floating_point()]
        if not mixed:
            return self._call(fields, params, info.as_floats)
        for name in mixed:
            _check_unrounded(name, info.largest[name], self._floats(self._weight()))
        try:
            for name in mixed:
                if info.largest[name] == 0 and name not in self._may_mix:
                    self._check_may_mix(name, fields, params)
            return self._call(fields, params, as_floats=True)
        except (RuntimeError, TypeError, IndexError) as error:
            raise Refusal(
                f"the model raised {describe(error)}; if it needs integers or booleans, it gets "
                "them only where nothing is mixed or filled, as under the default scheme"
            ) from error

    def _call(self, fields: Fields, params: Mapping[str, Any], as_floats: bool) -> Any:
        weight = self._weight()
        held = weight if weight is not None else next(self._module.buffers(), None)
        device = None if held is None else held.device

        def call(casts: Casts, as_keywords: bool, must_copy: bool) -> Any:
            def placed(value: Any, name: str | None = None) -> Any:
                if not is_tensor(value):
                    return snapshot(value) if must_copy else value
                if name is not None and (dtype := casts.get((name, value.dtype))):
                    if dtype.is_floating_point and not value.is_floating_point():
                        _check_unrounded(name, largest_integer(to_numpy(value)), dtype)
                    return value.to(device, dtype)
                return value.to(device, copy=must_copy)

            x = {name: map_leaves(partial(placed, name=name), own) for name, own in fields.items()}
            keywords = map_leaves(placed, dict(params))
            return tensors_of(self._arguments.call(x, keywords, as_keywords))

        conversions = _conversions(fields, self._floats(weight), as_floats and weight is not None)
        ways = self._arguments.ways(fields, params)
        return first_answer([Attempt(partial(call, c, way)) for c in conversions for way in ways])

    def _weight(self) -> Any:
        """Return a parameter or a frozen constant with the module's floating-point type, if any."""
        own = next((p for p in self._module.parameters() if p.is_floating_point()), None)
        return self._frozen_weight if own is None else own

    @cached_property
    def _frozen_weight(self) -> Any:
        """A weight among a frozen graph's constants. They never change, unlike parameters."""
        frozen = frozen_weights(self._module)
        return next((w for w in frozen if w.is_floating_point() and w.ndim), None)

    def _floats(self, weight: Any) -> Any:
        """Return the module's floating-point type: that of its `weight`, or else of a buffer."""
        tensors = self._module.buffers() if weight is None else [weight]
        return next(
            (t.dtype for t in tensors if t.is_floating_point()), sys.modules["torch"].double
        )

    def _check_may_mix(self, name: str, fields: Fields, params: Mapping[str, Any]) -> None:
        """Refuse to code booleans that mean something else as floats, as an attention mask does."""
        truths = fields[name] > 0.5
        as_booleans, as_floats = (
            self._call(snapshot(fields | {name: own}), snapshot(dict(params)), as_floats=True)
            for own in (truths, truths.double())
        )
        try:
            close = sys.modules["torch"].testing.assert_close
            close(as_booleans, as_floats, equal_nan=True, check_dtype=False)
        except AssertionError:
            raise Refusal(
                f"the {called('input', name)} holds booleans, and the model gives other results "
                "for the floats that coding makes of them; use the default scheme, auto"
            ) from None
        if truths.any() and not truths.all():
            self._may_mix.add(name)


def _conversions(fields: Fields, floats: Any, as_floats: bool) -> list[Casts]:
    """List the casts to try in turn, the mildest first. `floats` is the module's own type.

    First nothing is cast, then float64, then all floats, then integers to int64, and then ever more
    of the integers and booleans to floats. `as_floats` skips to all floats.
    """
    torch, kinds = sys.modules["torch"], dict[tuple[str, Any], None]()

    def note(name: str, value: Any) -> None:
        if is_tensor(value) and value.dtype != floats and not value.is_complex():
            kinds[name, value.dtype] = None

    for name, column in fields.items():
        map_leaves(partial(note, name), column)
    others = [kind for kind in kinds if not kind[1].is_floating_point]
    all_floats = {kind: floats for kind in kinds if kind not in others}
    doubles = {kind: floats for kind in all_floats if kind[1] == torch.double}
    stay = torch.bool, torch.int64, torch.uint64
    longs = all_floats | {kind: torch.int64 for kind in others if kind[1] not in stay}
    by_size = (itertools.combinations(others, size) for size in range(1, len(others)))
    subsets = [*itertools.islice(itertools.chain.from_iterable(by_size), _MOST_GUESSES), others]
    steps = [all_floats] if as_floats else [{}, doubles, all_floats]
    steps += [longs, *(longs | dict.fromkeys(some, floats) for some in subsets)]
    return [casts for number, casts in enumerate(steps) if casts not in steps[:number]]


def _tensors(column: Any, sent_as: str = "") -> Any:
    """Convert an array of numbers to a tensor, and likewise each such entry of a list."""

    def converted(value: Any) -> Any:
        is_numbers = isinstance(value, np.ndarray) and value.dtype.kind in "biuf"
        return as_torch_tensor(as_native(value), sent_as) if is_numbers else value

    return [*map(converted, column)] if isinstance(column, list) else converted(column)


def _check_unrounded(name: str, largest: int, dtype: Any) -> None:
    check_unrounded(largest, torch_type(dtype), called("input", name), Refusal)


@contextmanager
def evaluating(model: Any) -> Iterator[None]:
    """Run a `with` block without gradients, and with the model in evaluation mode.

    The earlier mode is restored when the last thread that uses the model is done.
    """
    with _modes_lock:
        users, training = _modes.get(id(model)) or (0, _in_training(model))
        _modes[id(model)] = users + 1, training
        try:
            model.eval()
        except NotImplementedError:  # an exported module, whose graph has the mode of its export
            for module in training:
                module.training = False
    try:
        with sys.modules["torch"].no_grad():
            yield
    finally:
        with _modes_lock:
            users, training = _modes.pop(id(model))
            if users > 1:
                _modes[id(model)] = users - 1, training
            else:
                for module in training:
                    module.training = True


def _in_training(model: Any) -> list[Any]:
    """List a model's modules that are in training mode. A frozen module may have no mode at all."""
    return [module for module in model.modules() if getattr(module, "training", False)]
