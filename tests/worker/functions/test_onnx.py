import pickle
import sys

import numpy as np
import pytest
from onnx import helper

import bacc
from bacc_worker.functions import Code, Function, is_source, load_one
from tests.support import onnx_models as models
from tests.support.onnx_models import WEIGHTS

X = np.random.default_rng(0).normal(size=(23, 4))


@pytest.fixture
def file(tmp_path):
    return tmp_path / "model.onnx"


def exactly(model, x, **options):
    return bacc.simulate(model, x, workers=2, scheme="uncoded", **options).values


@pytest.mark.parametrize("batch", ["n", None, 1, 5, 64])
def test_any_number_of_items_fits_any_batch_axis(file, batch):
    models.linear(file, batch)
    assert Function(file).signature.inputs == (("x", "FP32", (-1, 4)),)
    for x in X, {"x": X}:
        np.testing.assert_allclose(exactly(file, x), X @ WEIGHTS, atol=1e-5)


def test_a_classifier_gives_labels_and_an_array_of_scores(file):
    values = exactly(models.classifier(file), X)
    np.testing.assert_allclose(values["scores"], X @ WEIGHTS, atol=1e-5)
    assert values["label"].tolist() == ["abc"[best] for best in (X @ WEIGHTS).argmax(axis=1)]


def test_its_scores_alone_can_be_coded(file):
    x = np.linspace([-1] * 4, [1] * 4, 200)
    result = bacc.simulate(f"{models.classifier(file)}:scores", x, workers=8, stragglers=[3])
    np.testing.assert_allclose(result.values, x @ WEIGHTS, atol=0.05)
    with pytest.raises(bacc.InputError, match="no output 'score'; it has: label, scores"):
        Function(f"{file}:score")


def test_inputs_go_by_their_names(file):
    inputs = [(name, "DOUBLE", ["n"]) for name in "ab"]
    models.save(file, [helper.make_node("Sub", "ab", "c")], inputs, [("c", "DOUBLE", ["n"])])
    assert exactly(file, {"b": [1.0, 2.0], "a": [5.0, 9.0]}).tolist() == [4, 7]
    with pytest.raises(bacc.FunctionError, match="inputs are 'a', 'b', but it was given an array"):
        exactly(file, [1.0])


@pytest.mark.parametrize(
    ("kind", "x"),
    [("INT64", [2**62 + 1, -3]), ("INT32", [4.0, 5.0]), ("FLOAT", [2**24, 1]), ("BOOL", [1, 0])],
)
def test_casts_that_lose_nothing(file, kind, x):
    assert exactly(models.identity(file, kind), np.array(x)).tolist() == x


@pytest.mark.parametrize(
    ("kind", "x", "scheme", "why"),
    [
        ("FLOAT", [2**24 + 1, 1], "uncoded", "float32 would round"),
        ("FLOAT", [2**24 + 1, 1], "berrut", "float32 would round"),
        ("UINT8", [256, 1], "uncoded", "do not fit the model's uint8"),
        ("UINT64", [-1, 1], "uncoded", "do not fit the model's uint64"),
        ("INT64", [1.5, 1], "uncoded", "give it integers"),
        ("INT64", [1, 2], "berrut", "does not mix them"),
    ],
)
def test_integers_are_never_rounded(file, kind, x, scheme, why):
    with pytest.raises(bacc.FunctionError, match=why):
        bacc.simulate(models.identity(file, kind), np.array(x), workers=1, scheme=scheme)


def test_calls_that_do_not_fit_the_model(file):
    with pytest.raises(
        bacc.FunctionError, match=r"items of shape \[3\], and the model takes \[4\]"
    ):
        exactly(models.linear(file), X[:, :3])
    with pytest.raises(bacc.FunctionError, match="takes no params"):
        exactly(file, X, params={"scale": 2})
    nodes = [helper.make_node("Concat", "xx", "y", axis=0)]
    models.save(file, nodes, [("x", "FLOAT", [None])], [("y", "FLOAT", [None])])
    with pytest.raises(bacc.FunctionError, match=r"needs a row for each.*split=False"):
        exactly(bacc.function(file, split=True), X[:, 0])


@pytest.mark.parametrize(
    ("make", "why"),
    [
        (lambda file: None, "model.onnx does not exist"),
        (lambda file: file.touch(), "cannot load .*model.onnx"),
        (lambda file: file.write_bytes(b"not a model"), "cannot load .*model.onnx"),
    ],
)
def test_a_model_that_cannot_be_served_is_refused_as_it_loads(file, make, why):
    make(file)
    with pytest.raises(bacc.InputError, match=why):
        load_one(str(file))


def test_flags_that_do_not_go_with_onnx(file):
    with pytest.raises(bacc.InputError, match="has its own weights"):
        load_one(models.linear(file), file)
    with pytest.raises(bacc.InputError, match="cannot be trained"):
        Code(models=[str(file)]).load()


def test_the_extra_is_named(file, monkeypatch):
    monkeypatch.setitem(sys.modules, "onnxruntime", None)
    with pytest.raises(bacc.InputError, match="`onnx` extra"):
        Function(models.linear(file))


def test_threads_are_sized_like_the_others(file, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "3")
    _, model = load_one(models.linear(file))
    assert model._session.get_session_options().intra_op_num_threads == 3


@pytest.mark.parametrize("location", [None, "weights", "w" * 200])
def test_the_version_follows_the_weights_and_not_the_folder(tmp_path, location):
    def version(folder, weights):
        (tmp_path / folder).mkdir()
        outside = {"save_as_external_data": True, "location": location, "size_threshold": 0}
        file = models.linear(
            tmp_path / folder / "m.onnx", "n", weights, **outside if location else {}
        )
        return Code([f"score={file}"]).load()[0]["score"].version

    assert version("a", WEIGHTS) == version("b", WEIGHTS) != version("c", WEIGHTS + 1)


def test_a_model_can_go_to_an_executors_process(file):
    copy = pickle.loads(pickle.dumps(Function(models.linear(file))))
    np.testing.assert_allclose(copy({"": X}, {})[""], X @ WEIGHTS, atol=1e-5)


def test_a_python_module_called_onnx_is_still_a_module(tmp_path, monkeypatch):
    (tmp_path / "my_scorers").mkdir()
    (tmp_path / "my_scorers/onnx.py").write_text("def double(x): return 2 * x")
    monkeypatch.syspath_prepend(tmp_path)
    assert is_source("model.onnx")
    assert load_one("my_scorers.onnx:double")[1](2) == 4


def test_an_input_with_a_default_may_be_given_in_params(file):
    tensors = [("x", "FLOAT", ["n", 4]), ("scale", "FLOAT", [])], [("y", "FLOAT", ["n", 4])]
    nodes = [helper.make_node("Mul", ["x", "scale"], "y")]
    models.save(file, nodes, *tensors, {"scale": np.float32(2)})
    for params, scale in ({}, 2), ({"scale": 3.0}, 3):
        np.testing.assert_array_equal(exactly(file, X, params=params), X.astype("f4") * scale)
