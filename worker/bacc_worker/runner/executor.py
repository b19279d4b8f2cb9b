"""The runner's side of a request: calling a function, searching a share or taking gradients."""

import importlib
import importlib.util
import sys
from typing import TYPE_CHECKING, Any

import numpy as np

from bacc_common.batch.batching_rules import NO_RULES
from bacc_common.batch.checks import BUILT_IN
from bacc_common.batch.fields import Fields, each, rows_of
from bacc_common.batch.values import as_torch_tensor
from bacc_common.errors import (
    BaccError,
    FunctionError,
    InputError,
    UnavailableError,
    UnknownFunctionError,
)
from bacc_common.service.resources import loading_for_good
from bacc_common.wire.packed import flattened, opened
from bacc_common.wire.params import decode_params
from bacc_proto.training_pb2 import Recipe, Step
from bacc_worker.functions import FUNCTIONS, Function, Versioned
from bacc_worker.runner.call_state import CallState
from bacc_worker.runner.examples import example_of
from bacc_worker.runner.memory import MappedArrays
from bacc_worker.runner.requests import (
    ALLOWED,
    DEAD,
    PATCH,
    PATCHED,
    TYPED,
    Apply,
    Differentiate,
    Inventory,
    Load,
    SearchShare,
    WarmUp,
)
from bacc_worker.runner.scanning import scan

if TYPE_CHECKING:
    from bacc_worker.training.gradients import HeldShare

_STATED_CHARACTERS = 87  # so that with a digest it is still a name


class _AbandonedError(Exception):
    """Raised between calls of the function when nobody waits for the rest of the task."""


class Executor:
    """Executes a runner's requests with the functions, models and data that it has loaded.

    Creating it loads the code and warms up the functions.
    """

    def __init__(self, load: Load, call_state: CallState) -> None:
        sys.path[:] = load.path
        with loading_for_good():
            functions, models = load.code.load()
        self.digests = {}
        for kind, own in ("function", functions), ("model", models):
            for name, (target, digest) in own.items():
                self.digests[kind, name] = digest
                own[name] = Versioned(target, _version(load, (kind, name), digest))
        functions = {name: Versioned(f, BUILT_IN) for name, f in FUNCTIONS.items()} | functions
        if importlib.util.find_spec("torch"):
            models = {"lenet": Versioned(_lenet, BUILT_IN)} | models
        self._call_state = call_state
        self._functions = {
            name: Function(target, load.defaults, call_state)
            for name, (target, _) in functions.items()
        }
        settings = {name: function.settings for name, function in self._functions.items()}
        self.inventory = Inventory(
            {name: function.version for name, function in functions.items()},
            {name: model.version for name, model in models.items()},
            [name for name, function in self._functions.items() if function.is_affine],
            {name: f.signature for name, f in self._functions.items() if f.signature},
            {name: stated.max_batch for name, stated in settings.items() if stated.max_batch},
            {name: stated.timeout for name, stated in settings.items() if stated.timeout},
            [name for name, stated in settings.items() if stated.warmup is not None],
            {name: f.rules for name, f in self._functions.items() if f.rules != NO_RULES},
        )
        examples = {}
        for name in self.inventory.warmed_up:
            try:
                if example := example_of(*self._functions[name].warm_up()):
                    examples[name] = example
            except BaccError as error:
                raise FunctionError(f"the warm-up of {name} failed: {error}") from None
        self.inventory = self.inventory._replace(examples=examples)
        self._lent: tuple[MappedArrays, bool] | None = None
        self._models = models
        self._data: dict[str, MappedArrays] = {}
        self._training: dict[str, HeldShare] = {}

    def attach(self, data_id: str, array: str, fd: int) -> None:
        self._data.setdefault(data_id, MappedArrays()).add(array, fd)

    def detach(self, data_id: str) -> None:
        self._data.pop(data_id, None)
        self._training.pop(data_id, None)

    def run(self, request: Apply | SearchShare | Differentiate | WarmUp, arrays: Fields) -> Fields:
        if isinstance(request, Apply):
            return self._apply(request, arrays)
        if isinstance(request, SearchShare):
            return scan(
                request, self._lend(request, arrays, trusted=True), arrays[""], arrays.get(ALLOWED)
            )
        if isinstance(request, WarmUp):
            self._functions[request.function].warm_up()
            return {}
        return self._differentiate(request, arrays)

    def tidy(self) -> None:
        """Undo the last function's writes to the held data, once its answer has been sent."""
        if self._lent is not None:
            data, trusted = self._lent
            data.tidy(may_be_written=not trusted)
            self._lent = None

    def _lend(self, request: Apply | SearchShare, arrays: Fields, trusted: bool) -> Fields:
        """Return the held arrays that a request names. `trusted` code does not write to them."""
        data = self._data[request.data_id]
        self._lent = data, trusted
        for view in request.inputs.values():
            if PATCH + view.array in arrays:
                data.overlay(view, arrays[PATCHED], arrays[PATCH + view.array])
            if DEAD in arrays:  # the function may not be defined at zero, which those rows hold
                live = np.count_nonzero(arrays[DEAD] == np.arange(len(arrays[DEAD])))
                data.overlay(view, arrays[DEAD], data.array(view)[live])
        return {name: data.array(view) for name, view in request.inputs.items()}

    def _apply(self, request: Apply, arrays: Fields) -> Fields:
        name, params = request.function, {}
        version = self.inventory.functions.get(name)
        if version is None:
            raise UnknownFunctionError(f"unknown function {name!r:.100}")
        if request.version and request.version != version:
            raise UnavailableError(
                f"the job uses version {request.version:.100} of {name}, and this is {version}"
            )
        if TYPED in arrays:
            params = decode_params(arrays.pop(TYPED).tobytes(), as_torch_tensor)
        if request.data_id:
            arrays = self._lend(request, arrays, trusted=version == BUILT_IN)
            arrays = rows_of(arrays, slice(request.start, request.stop))
        function, batch = self._functions[name], each(opened, arrays)
        if not (function.rules.whole or request.info.whole):
            _check_share(batch)
        try:
            reply = function.in_place(batch, params, request.info, self._check_wanted)
        except _AbandonedError:
            return {}
        return each(flattened, reply)

    def _check_wanted(self) -> None:
        if self._call_state.abandoned:
            raise _AbandonedError

    def _differentiate(self, request: Differentiate, arrays: Fields) -> Fields:
        if request.data_id not in self._training:
            if "torch" not in sys.modules:
                with loading_for_good():
                    importlib.import_module("torch")
            from bacc_worker.training.gradients import HeldShare

            recipe = Recipe.FromString(request.recipe)
            if recipe.model not in self._models:
                raise UnknownFunctionError(f"unknown model {recipe.model!r:.100}")
            inputs, targets = map(self._data[request.data_id].array, request.inputs.values())
            factory = self._models[recipe.model].target
            share = HeldShare(factory, recipe, request.parts, inputs, targets)
            self._training[request.data_id] = share
        if request.step is None:
            return {}
        step = Step.FromString(request.step)
        return {"": self._training[request.data_id].gradients(step, arrays[""])}


def _version(load: Load, key: tuple[str, str], digest: str) -> str:
    """Return the version of loaded code: the version that the operator stated, or its digest.

    A stated version stands for the code that was loaded first. If the code has changed since, its
    digest is appended.
    """
    if not load.version:
        return digest
    is_same = (load.first_digests or {}).get(key, digest) == digest
    return load.version if is_same else f"{load.version[:_STATED_CHARACTERS]}-{digest}"


def _check_share(batch: Fields) -> None:
    counts = {column.shape[:1] for column in batch.values()}
    if () in counts or len(counts) > 1:
        raise InputError("a share must be a batch, with the same number of items in each input")


def _lenet(**params: Any) -> Any:
    from bacc_worker.training.lenet import lenet

    return lenet(**params)
