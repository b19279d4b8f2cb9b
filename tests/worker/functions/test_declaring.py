"""`bacc.function`: what it returns, and `max_batch` where no worker is involved."""

import functools
import inspect
import multiprocessing
import pickle
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
import safetensors.torch
import torch

import bacc
from bacc_common.batch.fields import bare_or_dict, fields_of
from bacc_common.batch.stacking import with_arrays
from bacc_worker.functions import CallSettings, Code, Function, load_one
from tests.support import onnx_models
from tests.support.functions import at_most_three

X = np.linspace(0, 1, 92).reshape(23, 4)


@pytest.fixture(params=["copying", "in place"])
def compute(request):
    def run(f, x, max_batch, **params):
        function = Function(bacc.function(f, max_batch=max_batch))
        call = function if request.param == "copying" else function.in_place
        reply = call(fields_of(x), params)
        return bare_or_dict(with_arrays([reply], numeric_input=True)[0])

    return run


def test_the_result_stands_in_for_the_original():
    assert at_most_three(np.ones(2), factor=3).tolist() == [3, 3]
    assert (at_most_three.__name__, at_most_three.__doc__) == ("at_most_three", "Doubles.")
    assert [*inspect.signature(at_most_three).parameters] == ["batch", "factor"]
    assert pickle.loads(pickle.dumps(at_most_three)) is at_most_three
    assert bacc.function(np.sin)(0.0) == bacc.function()(np.sin)(0.0) == 0


def test_the_wrapped_object_is_left_as_it_is():
    for target in (lambda x: x), torch.nn.Linear(4, 1):
        before = dict(vars(target))
        small, large = (bacc.function(target, max_batch=size) for size in (2, 9))
        limits = [Function(f).settings.max_batch for f in (small, large, target)]
        assert (limits, vars(target)) == ([2, 9, None], before)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *(("max_batch", value) for value in (0, -1, 2.5, "8", True, 2**31)),
        *(("timeout", value) for value in (0, -1, "30", float("nan"), float("inf"))),
        *(("warmup", value) for value in (True, 3, "hello", [], {}, {1}, np.array(1.0))),
        ("split", 0),
        ("frame", "yes"),
    ],
)
def test_a_bad_setting_is_refused_by_name(name, value):
    with pytest.raises(bacc.InputError, match=f"^{name} "):
        bacc.function(**{name: value})


@pytest.mark.parametrize(
    ("target", "message"),
    [(32, "by name"), ("model.pt", "takes a callable"), ("absent.onnx", "does not exist")],
)
def test_a_bad_target_is_refused(target, message):
    with pytest.raises(bacc.InputError, match=message):
        bacc.function(target)


def test_each_setting_comes_from_the_nearest_that_states_it():
    twice = bacc.function(bacc.function(np.sin, max_batch=2, warmup=[1]), max_batch=3)
    settings = Function(twice, CallSettings(max_batch=9, timeout=5)).settings
    assert vars(settings) == {
        "max_batch": 3,
        "timeout": 5,
        "warmup": [1],
        "split": None,
        "frame": None,
    }


def test_settings_survive_binding_and_further_decorators():
    class Model:
        factor = 5

        @bacc.function(max_batch=3)
        def predict(self, batch):
            return at_most_three(batch, self.factor)

    @functools.wraps(at_most_three)
    def fivefold(batch):
        return at_most_three(batch) * 2.5

    for f in Model().predict, fivefold, functools.partial(at_most_three, factor=5):
        np.testing.assert_allclose(Function(f)({"": X}, {})[""], X * 5)


@pytest.mark.parametrize("scheme", ["berrut", "systematic", "parity", "uncoded", "hedged", "auto"])
def test_max_batch_changes_no_value_under_any_scheme(scheme):
    options = {"workers": 3, "scheme": scheme, "audit": 7}
    expected = bacc.simulate(lambda x: x * 2, X, **options)
    np.testing.assert_array_equal(
        bacc.simulate(at_most_three, X, **options).values, expected.values
    )


def test_coded_map_keeps_to_max_batch_in_threads_and_processes():
    spawning = multiprocessing.get_context("spawn")
    for executor in ThreadPoolExecutor(2), ProcessPoolExecutor(1, spawning):
        with executor:
            result = bacc.coded_map(
                at_most_three, X, executor=executor, workers=2, scheme="uncoded"
            )
        np.testing.assert_array_equal(result.values, X * 2)


@pytest.mark.parametrize("max_batch", [2, 3, 11, 22, 23])
def test_no_piece_is_too_large_and_a_squeeze_spoils_none(compute, max_batch):
    sizes = []

    def squeezing(batch):
        sizes.append(len(batch))
        return batch[:, :1].squeeze()

    np.testing.assert_array_equal(compute(squeezing, X, max_batch), X[:, 0])
    assert (max(sizes) <= max_batch, len(sizes) - sizes.count(1)) == (True, -(-23 // max_batch))


def test_a_function_may_reuse_its_output_and_spoil_its_arguments(compute):
    room = np.empty((4, 4))

    def careless(batch, offsets):
        room[: len(batch["a"])] = batch["a"] + batch["b"] + offsets.pop()
        batch["a"][:] = -1
        return {"sum": room[: len(batch["a"])], "b": batch["b"]}

    values = compute(careless, {"a": X.copy(), "b": X * 2}, 4, offsets=[1])
    np.testing.assert_array_equal(values["sum"], X + X * 2 + 1)
    np.testing.assert_array_equal(values["b"], X * 2)


def test_later_pieces_may_need_a_wider_type(compute):
    x = np.array([1.0, 2.0, 9.0, 3.5])
    labels = compute(lambda batch: ["x" * int(n) for n in batch], x, 1)
    assert labels.tolist() == ["x", "xx", "x" * 9, "xxx"]
    numbers = compute(lambda batch: [int(n) if n.is_integer() else n for n in batch], x, 2)
    assert numbers.tolist() == x.tolist()


@pytest.mark.parametrize("other", [np.ones((1, 1)), np.array([["a", "b"]]), {"y": np.ones((1, 2))}])
def test_pieces_whose_forms_disagree_are_refused(compute, other):
    with pytest.raises(bacc.FunctionError, match=r"differ in form.*item shape \(2,\)"):
        compute(lambda batch: other if batch[0] else np.ones((1, 2)), np.arange(2.0), 1)


def test_the_call_that_tells_rows_from_outputs_keeps_to_max_batch(compute):
    def rows(batch):
        assert len(batch) <= 2
        return batch[:, :2].tolist()

    np.testing.assert_array_equal(compute(rows, X, 2), X[:, :2])
    with pytest.raises(bacc.FunctionError, match="list of outputs"):
        compute(lambda batch: [batch[:, 0], batch[:, 1]], X[:4], 2)


def test_a_wrapped_module_or_onnx_file_is_still_called_as_one(tmp_path):
    module = torch.nn.Sequential(torch.nn.Linear(4, 2), torch.nn.Dropout(0.5))
    file = onnx_models.linear(tmp_path / "linear.onnx")
    for target in module, file:
        wrapped = Function(bacc.function(target, max_batch=5))
        found, expected = (f({"": X}, {})[""] for f in (wrapped, Function(target)))
        np.testing.assert_allclose(found, expected, atol=1e-6)
        assert wrapped.signature == Function(target).signature
    np.testing.assert_allclose(bacc.function(file)(X), X @ onnx_models.WEIGHTS, atol=1e-6)


@pytest.mark.parametrize(
    ("warmup", "calls"),
    [
        ([[1.5], [2]], ["array([[1.5], [2. ]])"]),
        (torch.ones(1, dtype=torch.float16), ["tensor([1.], dtype=torch.float16)"]),
        ({"ids": [1, 2, 3, 4]}, ["{'ids': array([1, 2])}", "{'ids': array([3, 4])}"]),
        (["a", "b", "c"], ["['a']", "['b', 'c']"]),
        ({"text": ["a"], "weight": [1]}, ["{'text': ['a'], 'weight': array([1])}"]),
        ([[1], [2, 3]], ["[[1], [2, 3]]"]),
    ],
)
def test_a_warm_up_gets_its_items_as_a_job_does(warmup, calls):
    seen = []

    def note(batch):
        seen.append(" ".join(repr(batch).split()))
        return batch

    Function(bacc.function(note, max_batch=2, warmup=warmup)).warm_up()
    assert seen == calls


SOURCE = """
import pathlib, bacc, torch
from tests.support.functions import at_most_three
_net = torch.nn.Linear(1, 1, bias=False)
torch.nn.init.constant_(_net.weight, {weight})
@bacc.function(max_batch=2)
def score(x): return _net(x)
@bacc.function(max_batch=3)
def build(): return torch.nn.Linear(1, 1, bias=False)
net = bacc.function(_net, max_batch=4)
exported = bacc.function(pathlib.Path(__file__).with_name("linear.onnx"), max_batch=5)
"""


@pytest.fixture
def write_source(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", [*sys.path])

    def write(folder, weight=1.0):
        (folder := tmp_path / folder).mkdir()
        onnx_models.linear(folder / "linear.onnx")
        (folder / "declared.py").write_text(SOURCE.format(weight=weight))
        return folder / "declared.py"

    yield write
    sys.modules.pop("declared", None)


def test_a_file_offers_what_it_declares_and_not_what_it_imports(write_source):
    functions, _ = Code([str(write_source("a"))]).load()
    limits = {name: Function(f.target).settings.max_batch for name, f in functions.items()}
    assert limits == {"score": 2, "build": 3, "net": 4, "exported": 5}


@pytest.mark.parametrize(("name", "max_batch"), [("build", 3), ("net", 4)])
def test_weights_keep_the_settings_and_change_the_version(write_source, tmp_path, name, max_batch):
    spec, file, versions = f"{write_source('a')}:{name}", tmp_path / "w.safetensors", set()
    for weight in 7.0, 8.0:
        safetensors.torch.save_file({"weight": torch.tensor([[weight]])}, file)
        function = Function(load_one(spec, file)[1])
        assert function({"": np.ones((9, 1))}, {})[""].tolist() == [[weight]] * 9
        assert function.settings.max_batch == max_batch
        versions.add(Code([spec], [f"{name}={file}"]).load()[0][name].version)
    assert len(versions) == 2


def test_the_version_covers_code_and_weights(write_source):
    def versions(source):
        return {name: f.version for name, f in Code([str(source)]).load()[0].items()}

    first = versions(source := write_source("a"))
    assert versions(write_source("same")) == first
    assert versions(write_source("other code", weight="1.00"))["score"] != first["score"]
    torch.nn.init.zeros_(sys.modules["declared"]._net.weight)
    changed = {name for name, version in versions(source).items() if version != first[name]}
    assert changed == {"score", "net"}
    onnx_models.linear(source.with_name("linear.onnx"), weights=onnx_models.WEIGHTS * 2)
    assert versions(source)["exported"] != first["exported"]
