"""Small ONNX models."""

import os

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

os.environ["ORT_DISABLE_TELEMETRY"] = "1"

WEIGHTS = np.arange(12, dtype="f4").reshape(4, 3) / 10 - 0.5


def save(file, nodes, inputs, outputs, weights=None, **more):
    """A tensor is given as its name, type and shape."""

    def described(tensor):
        if not isinstance(tensor, tuple):
            return tensor
        name, kind, shape = tensor
        return helper.make_tensor_value_info(name, getattr(TensorProto, kind), shape)

    constants = [numpy_helper.from_array(array, name) for name, array in (weights or {}).items()]
    graph = helper.make_graph(
        nodes, "test", [*map(described, inputs)], [*map(described, outputs)], constants
    )
    opsets = [helper.make_opsetid("", 17), helper.make_opsetid("ai.onnx.ml", 3)]
    onnx.save(helper.make_model(graph, ir_version=8, opset_imports=opsets), file, **more)
    return str(file)


def linear(file, batch="n", weights=WEIGHTS, **more):
    nodes = [helper.make_node("MatMul", ["x", "w"], ["y"])]
    inputs, outputs = [("x", "FLOAT", [batch, 4])], [("y", "FLOAT", [batch, 3])]
    return save(file, nodes, inputs, outputs, {"w": weights}, **more)


def identity(file, kind, shape=("n",)):
    nodes = [helper.make_node("Identity", ["x"], ["y"])]
    return save(file, nodes, [("x", kind, shape)], [("y", kind, shape)])


def classifier(file):
    """As skl2onnx makes them: labels, and for each item a dict of scores."""
    classes = {"classlabels_strings": ["a", "b", "c"], "domain": "ai.onnx.ml"}
    weights = {"coefficients": WEIGHTS.T.ravel().tolist(), "intercepts": [0.0] * 3}
    nodes = [
        helper.make_node("LinearClassifier", ["x"], ["label", "raw"], **weights, **classes),
        helper.make_node("ZipMap", ["raw"], ["scores"], **classes),
    ]
    number = helper.make_tensor_type_proto(TensorProto.FLOAT, [])
    maps = helper.make_sequence_type_proto(helper.make_map_type_proto(TensorProto.STRING, number))
    outputs = [("label", "STRING", ["n"]), helper.make_value_info("scores", maps)]
    return save(file, nodes, [("x", "FLOAT", ["n", 4])], outputs)


def hits_above(file):
    """The places of the numbers that exceed a threshold."""
    nodes = [
        helper.make_node("Greater", ["x", "threshold"], ["above"]),
        helper.make_node("NonZero", ["above"], ["places"]),
        helper.make_node("Transpose", ["places"], ["y"]),
    ]
    inputs = [("x", "FLOAT", ["n"]), ("threshold", "FLOAT", [])]
    return save(file, nodes, inputs, [("y", "INT64", ["hits", 1])])
