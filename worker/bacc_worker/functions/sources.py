"""The code that a worker is told to serve, which is loaded in the process that will call it."""

import hashlib
import pickle
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from types import FunctionType
from typing import Any, NamedTuple

from bacc_common.errors import InputError
from bacc_worker.functions.declaring import undeclared
from bacc_worker.functions.loading import Found, functions_of, resolve
from bacc_worker.functions.onnx_files import OnnxFile, check_exists
from bacc_worker.functions.onnx_models import OnnxModel
from bacc_worker.functions.versions import Versions, watching_imports


class Versioned(NamedTuple):
    """A loaded function or model factory, with its version."""

    target: Any
    """Anything that `Function` takes as its target, or a model factory."""
    version: str


Loaded = tuple[dict[str, Versioned], dict[str, Versioned]]
"""Functions and model factories, by name."""


@dataclass(frozen=True)
class Code:
    """Functions, their weights and model factories, as a command line names them."""

    functions: Sequence[str] = ()
    weights: Sequence[str] = ()
    models: Sequence[str] = ()

    def load(self) -> Loaded:
        with watching_imports():
            sources, models = resolve(self.functions), resolve(self.models)
            functions = functions_of(sources, self.weights)
        if any(_onnx_file_of(found.target) for found in models.values()):
            raise InputError("an ONNX model cannot be trained; serve it with --function")
        versions = Versions()

        def versioned(target: Any, weights: Any, source: Found) -> Versioned:
            if file := _onnx_file_of(target):
                return Versioned(target, file.digest())
            return Versioned(target, versions.of(weights, source.module, source.attribute.encode()))

        return (
            {name: versioned(f, f, sources[name]) for name, f in functions.items()},
            {name: versioned(found.target, None, found) for name, found in models.items()},
        )


@dataclass(frozen=True)
class PickledCode:
    """A local cluster's pickled code: a dict of functions or ONNX files, and one of factories."""

    pickled: bytes

    def load(self) -> Loaded:
        _let_pools_pickle_by_value()
        with watching_imports():
            functions, models = pickle.loads(self.pickled)
        digest, versions = hashlib.sha256(self.pickled).digest(), Versions()

        def versioned(target: Any, weights: Any) -> Versioned:
            if file := _onnx_file_of(target):
                check_exists(file)
                return Versioned(target, file.digest())
            module = sys.modules.get(getattr(target, "__module__", None) or "")
            return Versioned(target, versions.of(weights, module, digest))

        return (
            {name: versioned(function, function) for name, function in functions.items()},
            {name: versioned(factory, None) for name, factory in models.items()},
        )


def _onnx_file_of(target: object) -> OnnxFile | None:
    model = undeclared(target)
    file = model.file if isinstance(model, OnnxModel) else model
    return file if isinstance(file, OnnxFile) else None


def _let_pools_pickle_by_value() -> None:
    """Have multiprocessing pickle functions and classes by value if it cannot do so by name.

    A script's functions have come here by value, so no child process could import them by name.
    """
    from multiprocessing.reduction import ForkingPickler

    def reduce(pickler: object, value: Any) -> Any:
        if not isinstance(value, FunctionType | type):
            return NotImplemented
        try:
            pickle.dumps(value)
        except (pickle.PicklingError, AttributeError):
            import cloudpickle

            return pickle.loads, (cloudpickle.dumps(value),)
        return NotImplemented

    setattr(ForkingPickler, "reducer_override", reduce)  # noqa: B010
