"""ONNX models as people ship them. ONNX Runtime on the whole input is the oracle."""

import numpy as np
import onnxruntime
import pandas as pd
import pytest
from onnx import helper

import bacc
from bacc_worker.functions import Function
from tests.support import onnx_models as models

X = np.random.default_rng(0).normal(size=(40, 3)).astype("f4")
node = helper.make_node


def model(folder, nodes, inputs, output, name="model"):
    inputs = [(key, "FLOAT", shape) for key, shape in inputs.items()]
    return models.save(
        folder / f"{name}.onnx", nodes, inputs, [("y", *output)], {"zero": np.array(0)}
    )


def oracle(file, x):
    feeds = {name: np.asarray(array, "f4") for name, array in x.items()}
    return onnxruntime.InferenceSession(file).run(None, feeds)[0]


RUNNING_SUM = [node("CumSum", ["x", "zero"], "y")]
HITS = [node("NonZero", "x", "n"), node("Transpose", "n", "y")]
PAIRS = [node("Einsum", "xz", "y", equation="ik,jk->ij")]
BEST = [
    node("Einsum", "xz", "p", equation="ik,jk->ij"),
    node("ReduceMax", "p", "y", axes=[1], keepdims=0),
]
ADD = [node("Add", "xz", "y")]
MEAN = [node("ReduceMean", "x", "y", axes=[0])]
TOTAL = [node("ReduceSum", "x", "y", keepdims=0)]
RELU = [node("Relu", "x", "y")]
WHOLE = {
    "time first": (RUNNING_SUM, {"x": ["seq_len", 3]}, ("FLOAT", ["seq_len", 3])),
    "batch second": (RUNNING_SUM, {"x": [40, "batch"]}, ("FLOAT", [40, "batch"])),
    "unnamed time": (RUNNING_SUM, {"x": [None, 3]}, ("FLOAT", [None, 3])),
    "fixed time": (RUNNING_SUM, {"x": [40, 3]}, ("FLOAT", [40, 3])),
    "two batches": (BEST, {"x": ["batch_a", 3], "z": ["batch_b", 3]}, ("FLOAT", ["batch_a"])),
    "two unnamed counts": (BEST, {"x": [None, 3], "z": [None, 3]}, ("FLOAT", [None])),
    "named hits": (HITS, {"x": ["images", 3]}, ("INT64", ["hits", 2])),
    "unnamed hits": (HITS, {"x": [None, 3]}, ("INT64", ["Concatoutput_dim_0", 2])),
    "two counts": (PAIRS, {"x": ["queries", 3], "z": ["docs", 3]}, ("FLOAT", [None, None])),
    "all pairs": (PAIRS, {"x": ["n", 3], "z": ["n", 3]}, ("FLOAT", ["n", "n"])),
    "two fixed counts": (PAIRS, {"x": [40, 3], "z": [7, 3]}, ("FLOAT", [40, 7])),
    "one row": (MEAN, {"x": ["n", 3]}, ("FLOAT", [1, 3])),
    "one value": (TOTAL, {"x": ["n", 3]}, ("FLOAT", [])),
}
CUT = {
    "generated names": (ADD, {"x": ["unk__1", 3], "z": ["unk__2", 3]}, ("FLOAT", ["unk__3", 3])),
    "two words for one": (ADD, {"x": ["batch", 3], "z": ["batch_size", 3]}, ("FLOAT", ["N", 3])),
    "time second": (RELU, {"x": ["batch", "seq"]}, ("FLOAT", ["batch", "seq"])),
    "misnamed": (RELU, {"x": ["input_size", 3]}, ("FLOAT", ["output_size", 3])),
    "a stale output": (RELU, {"x": ["n", 3]}, ("FLOAT", [1, 3])),
    "no output shape": (RELU, {"x": ["n", 3]}, ("FLOAT", None)),
    "one fixed, one free": (ADD, {"x": [4, 3], "z": ["n", 3]}, ("FLOAT", [4, 3])),
}


@pytest.mark.parametrize("case", WHOLE)
def test_a_model_whose_first_axis_does_not_count_items_runs_whole(tmp_path, case):
    file, inputs = model(tmp_path, *WHOLE[case]), WHOLE[case][1]
    x = {"x": X} | ({"z": X if case == "all pairs" else X[:7]} if "z" in inputs else {})
    for scheme in None, "auto", "uncoded":
        result = bacc.simulate(file, x, workers=4, scheme=scheme)
        np.testing.assert_array_equal(result.values, oracle(file, x), strict=True)
        assert result.exact.all()


@pytest.mark.parametrize("case", CUT)
def test_a_model_of_items_can_still_be_coded(tmp_path, case):
    x = dict.fromkeys(CUT[case][1], X)
    result = bacc.simulate(model(tmp_path, *CUT[case]), x, workers=4, scheme="systematic", blocks=4)
    np.testing.assert_array_equal(result.values, X + X if "z" in x else np.maximum(X, 0))


def test_the_owner_has_the_last_word(tmp_path):
    for case, split in (WHOLE["time first"], True), (CUT["time second"], False):
        declared = bacc.function(model(tmp_path, *case), split=split)
        assert Function(declared).rules.whole is not split


@pytest.mark.parametrize(
    ("shape", "value"), [([], 0.5), ([1], [0.5]), ([1], 0.5), ([3], X[0]), ([40, 3], X[::-1])]
)
def test_an_input_without_items_goes_whole_to_every_call(tmp_path, shape, value):
    file = model(tmp_path, ADD, {"x": ["n", 3], "z": shape}, ("FLOAT", ["n", 3]))
    x, expected = {"z": value, "x": X}, X + np.float32(value)
    results = [bacc.simulate(file, x, workers=4, scheme=s) for s in ("auto", "hedged")]
    if len(shape) < 2:  # as long as the items, it may be some
        results += [
            bacc.simulate(file, x, workers=4, scheme="systematic", blocks=4),
            bacc.simulate(file, X, workers=4, scheme="auto", params={"z": value}),
            bacc.simulate(bacc.function(file, max_batch=3), x, workers=4, scheme="auto"),
        ]
        assert all(result.blocks > 1 for result in results)
    for values in *(result.values for result in results), bacc.function(file)(x):
        np.testing.assert_array_equal(values, expected)


def test_the_master_learns_all_this_from_its_workers(tmp_path):
    served = {
        "shift": model(tmp_path, ADD, {"x": ["n", 3], "z": []}, ("FLOAT", ["n", 3]), "shift"),
        "hits": model(tmp_path, *WHOLE["named hits"], "hits"),
        "add": model(tmp_path, ADD, {"x": ["n", 1], "z": ["n", 1]}, ("FLOAT", ["n", 1]), "add"),
    }
    with bacc.LocalCluster(2, functions=served) as cluster, bacc.Client(cluster.address) as client:
        shifted = client.compute("shift", {"x": X, "z": 2}, scheme="uncoded")
        hits = [client.compute("hits", x).values for x in (X[:1], 0 * X)]
        added = client.compute("add", pd.DataFrame({"z": [1, 2], "other": 9, "x": [0.5, 1]}))
    assert (shifted.values.tolist(), shifted.blocks) == ((X + 2).tolist(), 2)
    assert (hits[0].tolist(), hits[1].shape) == ([[0, 0], [0, 1], [0, 2]], (0, 2))
    assert added.values.tolist() == [[1.5], [3]]


def test_text_comes_from_lists_arrays_and_frames(tmp_path):
    words = ["é😀", "", "b" * 99]
    file = models.identity(tmp_path / "model.onnx", "STRING", ["n", 1])
    for x in words, np.array(words)[:, None], pd.DataFrame({"x": pd.Categorical(words)}):
        assert bacc.simulate(file, x, workers=2).values == [[word] for word in words]
    with pytest.raises(bacc.FunctionError, match="as text, and got None"):
        bacc.simulate(file, ["a", None], workers=2)


def test_recordings_of_unequal_length_run_one_by_one(tmp_path):
    recordings = [X[:size, 0] for size in (5, 5, 5, 5, 9)]
    values = bacc.simulate(model(tmp_path, *CUT["time second"]), recordings, workers=2).values
    assert [own.tolist() for own in values] == [np.maximum(own, 0).tolist() for own in recordings]


def test_dynamic_quantisation_alone_does_not_make_a_model_whole(tmp_path):
    nodes = [node("DynamicQuantizeLinear", "x", "qsz"), node("DequantizeLinear", "qsz", "y")]
    file = model(tmp_path, nodes, {"x": [None, 3]}, ("FLOAT", [None, 3]))
    assert "not split" not in bacc.simulate(file, X, workers=4).explanation


def test_a_frame_gives_its_columns_by_name_or_is_the_one_input(tmp_path):
    frame = pd.DataFrame({"x": ["a"], "1st choice": ["b"]})
    for name, width, expected in ("x", 1, ["a"]), ("x", 2, ["a", "b"]), ("_1st_choice", 1, ["b"]):
        tensors = [[(own, "STRING", ["n", width])] for own in (name, "y")]
        file = models.save(tmp_path / "model.onnx", [node("Identity", [name], "y")], *tensors)
        assert bacc.simulate(file, frame, workers=1).values == [expected]
