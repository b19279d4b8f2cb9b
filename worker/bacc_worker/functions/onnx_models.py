"""Calling an ONNX model through ONNX Runtime, on any number of items."""

import os
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np

from bacc_common.batch.arrays import Array
from bacc_common.batch.fields import Fields, count_items
from bacc_common.batch.packing import pack_input, unpack
from bacc_common.batch.signature import ANY, TEXT, Signature, TensorSpec
from bacc_common.batch.values import as_array
from bacc_common.errors import InputError
from bacc_common.service.resources import default_threads
from bacc_worker.functions.onnx_axes import is_fixed, read_traits
from bacc_worker.functions.onnx_files import OnnxFile, check_exists
from bacc_worker.functions.onnx_inputs import as_feed, by_input_name
from bacc_worker.functions.pieces import in_pieces
from bacc_worker.functions.refusals import Refusal

_DATATYPES = {
    "tensor(bool)": "BOOL",
    "tensor(string)": TEXT,
    "tensor(float16)": "FP16",
    "tensor(float)": "FP32",
    "tensor(double)": "FP64",
    **{f"tensor({k}{n})": f"{k.upper()}{n}" for k in ("int", "uint") for n in (8, 16, 32, 64)},
}
# What a ZipMap makes of a classifier's scores: for each item, a dict by class.
_SCORE_MAPS = ("seq(map(int64,tensor(float)))", "seq(map(string,tensor(float)))")


class OnnxModel:
    """An ONNX model as a function. Several inputs or outputs are a dict, and one is an array."""

    def __init__(self, file: OnnxFile) -> None:
        self.file = file
        self._session = _open(file)
        inputs = self._session.get_inputs()
        try:
            outputs = _chosen(self._session.get_outputs(), file.outputs)
            self.signature = Signature(tuple(map(_input, inputs)), tuple(map(_output, outputs)))
            self.signature.check()
        except InputError as error:
            raise InputError(f"cannot serve {file.path}: {error}") from None
        defaults = self._session.get_overridable_initializers()
        optional = [_input(node) for node in defaults if node.type in _DATATYPES]
        self._names = [spec.name for spec in self.signature.outputs]
        self._specs = {spec.name: spec for spec in (*self.signature.inputs, *optional)}
        self._optional = {spec.name for spec in optional}
        """The inputs that have a default in the file, and that `params` may override."""
        self._sizes = {n.name: n.shape[0] for n in inputs if n.shape and is_fixed(n.shape[0])}
        """The size of the first axis of each input in which that axis is fixed."""
        self.rules = read_traits(file, inputs, outputs)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the model as its file's name, which an executor's processes each read once."""
        return cached_model, (self.file,)

    def __call__(self, x: Any, /, **params: Any) -> Any:
        """Run the model outside a job."""
        batch, constants, whole = self.rules.separate(pack_input(x))
        return self.run(unpack(batch, as_array), params | constants, {}, whole)

    def run(
        self, x: Fields, params: Mapping[str, Any], largest: Mapping[str, int], whole: bool
    ) -> Any:
        """Run the model on items, with `params` for the inputs that have no batch axis."""
        if unknown := [name for name in params if name not in self._specs]:
            raise Refusal(f"an ONNX model takes no params but its inputs, and got {unknown!r:.200}")
        fields = by_input_name(x, self.signature, dict(params))
        if "" in largest:
            largest = dict.fromkeys(fields, largest[""])

        def feeds(columns: Mapping[str, Any]) -> Fields:
            return {n: as_feed(own, self._specs[n], largest.get(n)) for n, own in columns.items()}

        try:
            self.signature.check_input_names([*fields, *params.keys() - self._optional])
            if whole:
                outputs: list[Any] = self._run(feeds({**fields, **params}))
            elif any(self._is_ragged(name, column) for name, column in fields.items()):
                rows, constants = range(count_items(fields)), feeds(params)
                items = (
                    feeds({n: own[row : row + 1] for n, own in fields.items()}) for row in rows
                )
                replies = [self._run_on_items(item, constants) for item in items]
                outputs = [[own[0] for own in output] for output in zip(*replies, strict=True)]
            else:
                outputs = self._run_on_items(feeds(fields), feeds(params))
        except InputError as error:
            raise Refusal(str(error)) from None
        return outputs[0] if len(outputs) == 1 else dict(zip(self._names, outputs, strict=True))

    def _is_ragged(self, name: str, column: Any) -> bool:
        """Return whether a numeric input's items differ in shape, so that each must run alone.

        Numbers come as a list only in that case.
        """
        return isinstance(column, list) and self._specs[name].datatype != TEXT

    def _run(self, feeds: Fields) -> list[Array]:
        return [*map(_as_array, self._session.run(self._names, feeds))]

    def _run_on_items(self, feeds: Fields, constants: Fields) -> list[Array]:
        """Run the model on items, in several runs if its first axis has a fixed size."""

        def run(piece: Fields) -> Fields:
            outputs = dict(zip(self._names, self._run(piece | constants), strict=True))
            for name, output in outputs.items():
                if output.shape[:1] != (items := count_items(piece),):
                    raise Refusal(
                        f"the model's output {name!r} has shape {output.shape} for {items} items, "
                        f"and needs a row for each; choose others as {self.file.path.name}:"
                        "OUTPUT,..., or declare the model with split=False"
                    )
            return outputs

        items = count_items(feeds)
        size = next((self._sizes[name] for name in feeds if name in self._sizes), items)
        outputs = run(feeds) if size == items else in_pieces(feeds, size, run, padded=True)
        return [*outputs.values()]


def cached_model(file: OnnxFile) -> OnnxModel:
    """Return the model in `file`, which is read again only if it has changed."""
    return _loaded(file, file.path.stat().st_mtime_ns)


@lru_cache(maxsize=4)
def _loaded(file: OnnxFile, modified: int) -> OnnxModel:
    return OnnxModel(file)


def _open(file: OnnxFile) -> Any:
    check_exists(file)
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")  # a worker talks to its master only
    try:
        import onnxruntime
    except ImportError:
        raise InputError(
            "ONNX models need ONNX Runtime: install bacc with its `onnx` extra"
        ) from None
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = default_threads()
    options.log_severity_level = 4  # what goes wrong is raised as well
    # Threads that spin between tasks would take the cores of other workers.
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")
    providers = [
        provider
        for provider in ("CUDAExecutionProvider", "CPUExecutionProvider")
        if provider in onnxruntime.get_available_providers()
    ]
    try:
        return onnxruntime.InferenceSession(str(file.path), options, providers)
    except Exception as error:
        reason = " ".join(str(error).split())
        raise InputError(f"ONNX Runtime cannot load {file.path}: {reason:.500}") from None


def _chosen(outputs: list[Any], names: tuple[str, ...]) -> list[Any]:
    known = {output.name: output for output in outputs}
    for name in names:
        if name not in known:
            raise InputError(f"it has no output {name!r}; it has: {', '.join(known)}")
    return [known[name] for name in dict.fromkeys(names or known)]


def _input(node: Any) -> TensorSpec:
    if node.type not in _DATATYPES:
        raise InputError(
            f"its input {node.name!r} is a {node.type}, not a tensor of numbers or text; "
            "export the model without the step that reads it"
        )
    return TensorSpec(node.name, _DATATYPES[node.type], _shape(node) if node.shape else ())


def _output(node: Any) -> TensorSpec:
    if node.type in _SCORE_MAPS:
        return TensorSpec(node.name, "FP32", (ANY, ANY))
    if node.type not in _DATATYPES:
        raise InputError(
            f"its output {node.name!r} is a {node.type}, not a tensor of numbers or text; "
            "choose others as FILE.onnx:OUTPUT,..."
        )
    return TensorSpec(node.name, _DATATYPES[node.type], _shape(node))


def _shape(node: Any) -> tuple[int, ...]:
    return ANY, *(size if is_fixed(size) else ANY for size in node.shape[1:])


def _as_array(output: Any) -> Array:
    if isinstance(output, list):
        return np.array([[scores[key] for key in sorted(scores)] for scores in output], np.float32)
    return np.asarray(output)
