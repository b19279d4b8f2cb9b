"""Calling an ONNX model through ONNX Runtime, on any number of items."""

import os
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np

from bacc_common.data.arrays import Array, holds_integers, largest_integer
from bacc_common.data.batch import Batch, Fields, count_items, fields_of
from bacc_common.data.signature import ANY, TEXT, Signature, TensorSpec
from bacc_common.errors import InputError
from bacc_common.functions.onnx_files import OnnxFile, check_exists
from bacc_common.functions.torch_modules import Refusal
from bacc_common.service.resources import default_threads

_DATATYPES = {
    "tensor(bool)": "BOOL",
    "tensor(float16)": "FP16",
    "tensor(float)": "FP32",
    "tensor(double)": "FP64",
    **{f"tensor({k}{n})": f"{k.upper()}{n}" for k in ("int", "uint") for n in (8, 16, 32, 64)},
}
# What a ZipMap makes of a classifier's scores: for each item, a dict by class.
_SCORE_MAPS = ("seq(map(int64,tensor(float)))", "seq(map(string,tensor(float)))")


class OnnxModel:
    """It takes an array if the model has one input, or else a dict. Outputs go likewise."""

    def __init__(self, file: OnnxFile) -> None:
        self.file = file
        self._session = _open(file)
        inputs = self._session.get_inputs()
        try:
            outputs = _chosen(self._session.get_outputs(), file.outputs)
            self.signature = Signature(tuple(map(_input, inputs)), tuple(map(_output, outputs)))
            self.signature.check()
            self._batch_size = _fixed_batch_size(inputs)
        except InputError as error:
            raise InputError(f"cannot serve {file.path}: {error}") from None
        self._names = [spec.name for spec in self.signature.outputs]

    def __reduce__(self) -> tuple[Any, ...]:
        """An executor's processes read the file themselves, once."""
        return cached_model, (self.file,)

    def __call__(self, batch: Batch, largest: Mapping[str, int] | None = None) -> Batch:
        try:
            feeds = self._feeds(fields_of(batch), largest or {})
        except InputError as error:
            raise Refusal(str(error)) from None
        size = self._batch_size
        outputs = self._run(feeds) if size is None else self._run_in_batches(feeds, size)
        return outputs[0] if len(outputs) == 1 else dict(zip(self._names, outputs, strict=True))

    def _feeds(self, fields: Fields, largest: Mapping[str, int]) -> Fields:
        specs = self.signature.inputs
        unnamed = "" in fields and len(specs) == 1
        if not unnamed:
            self.signature.check_input_names(fields)
        feeds = {}
        for spec in specs:
            key = "" if unnamed else spec.name
            spec.check_shape(fields[key].shape)
            feeds[spec.name] = _cast(fields[key], spec, largest.get(key))
        return feeds

    def _run(self, feeds: Fields) -> list[Array]:
        outputs, items = (
            [*map(_as_array, self._session.run(self._names, feeds))],
            count_items(feeds),
        )
        for name, output in zip(self._names, outputs, strict=True):
            if output.shape[:1] != (items,):
                raise Refusal(
                    f"the model's output {name!r} has shape {output.shape} for {items} items, and "
                    f"needs a row for each; choose others as {self.file.path.name}:OUTPUT,..."
                )
        return outputs

    def _run_in_batches(self, feeds: Fields, size: int) -> list[Array]:
        """Copies of the last item fill the last batch: the model might not take zeros."""
        items, parts = count_items(feeds), []
        for start in range(0, items, size):
            rows = np.minimum(np.arange(start, start + size), items - 1)
            parts.append(self._run({name: array[rows] for name, array in feeds.items()}))
        return [np.concatenate(output)[:items] for output in zip(*parts, strict=True)]


def cached_model(file: OnnxFile) -> OnnxModel:
    """The model in `file`, which is read again only if it has changed."""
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
            f"its input {node.name!r} is a {node.type}, and jobs carry only tensors of numbers; "
            "export the model without the step that reads it"
        )
    if not node.shape:
        raise InputError(
            f"its input {node.name!r} has no axis for the items; export the model with one, or "
            "with that input as a constant"
        )
    return TensorSpec(node.name, _DATATYPES[node.type], _shape(node))


def _output(node: Any) -> TensorSpec:
    if node.type in _SCORE_MAPS:
        return TensorSpec(node.name, "FP32", (ANY, ANY))
    datatype = TEXT if node.type == "tensor(string)" else _DATATYPES.get(node.type)
    if datatype is None:
        raise InputError(
            f"its output {node.name!r} is a {node.type}, not a tensor of numbers or text; "
            "choose others as FILE.onnx:OUTPUT,..."
        )
    return TensorSpec(node.name, datatype, _shape(node))


def _shape(node: Any) -> tuple[int, ...]:
    return ANY, *(size if _is_fixed(size) else ANY for size in node.shape[1:])


def _is_fixed(size: object) -> bool:
    return isinstance(size, int) and size > 0


def _fixed_batch_size(inputs: list[Any]) -> int | None:
    sizes = {node.name: node.shape[0] for node in inputs if _is_fixed(node.shape[0])}
    if len(set(sizes.values())) > 1:
        raise InputError(
            f"the first axes of its inputs count the items, but are fixed at {sizes}; "
            "export the model with one batch axis"
        )
    return next(iter(sizes.values()), None)


def _cast(array: Array, spec: TensorSpec, largest: int | None) -> Array:
    """`largest` is set if the user gave integers, even if coding has made floats of them."""
    dtype = np.dtype(spec.datatype.lower().replace("fp", "float"))
    if array.dtype == dtype and largest is None:
        return array
    what = f"the input {spec.name!r}"
    if dtype.kind == "f":
        largest = largest or largest_integer(array)
        if not holds_integers(dtype.name, largest):
            raise InputError(
                f"{what} holds integers as large as {largest}, which the model's {dtype} would "
                "round; convert them to floats yourself if that is all right"
            )
        return array.astype(dtype, copy=False)
    cast = array.astype(dtype, copy=False)
    if array.dtype.kind != "f":
        if not np.array_equal(cast, array):
            raise InputError(f"{what} holds integers that do not fit the model's {dtype}")
    elif largest is not None or not np.array_equal(cast, array):
        raise InputError(
            f"the model takes {what} as {dtype}, and got other numbers; give it integers, and a "
            "scheme that does not mix them, such as auto"
        )
    return cast


def _as_array(output: Any) -> Array:
    if isinstance(output, list):
        return np.array([[scores[key] for key in sorted(scores)] for scores in output], np.float32)
    return np.asarray(output)
