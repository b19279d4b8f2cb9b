import inspect
from functools import partial

import numpy as np
import pytest
import safetensors.torch
import torch
from scipy import linalg, special

import bacc
from bacc._files.checkpoints import save_tensors
from bacc_worker.functions import FUNCTIONS, Function
from bacc_worker.functions.loading import load_functions

PARAMS = {
    "dot": {"v": [1, 2, 3]},
    "polynomial": {"coefficients": [1, 0, 2.5]},
    "matrix_power": {"exponent": 3},
}
ORACLES = {
    "dot": lambda m: (m * [1, 2, 3]).sum(axis=1),
    "identity": lambda m: m,
    "xsinx": lambda m: m * np.sin(m),
    "polynomial": lambda m: np.polyval([2.5, 0, 1], m),
    "relu": lambda m: m * (m > 0),
    "sigmoid": special.expit,
    "softmax": lambda m: special.softmax(m, axis=1),
    "gram": lambda m: m.T @ m,
    "matrix_power": lambda m: m @ m @ m,
    "singular_values": linalg.svdvals,
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_built_in_functions_work_item_by_item_in_float32(rng, name):
    x = rng.uniform(0.1 if name in ("log", "sqrt") else -2, 2, (4, 3, 3)).astype(np.float32)
    oracle = ORACLES.get(name) or getattr(np, name)
    reply = Function(name)({"": x}, PARAMS.get(name, {}))[""]
    np.testing.assert_allclose(reply, [oracle(item.astype(float)) for item in x], atol=1e-4)
    assert reply.dtype == np.float32


@pytest.fixture
def source(tmp_path):
    (tmp_path / "neighbour_of_mine.py").write_text("FACTOR = 2\n")
    file = tmp_path / "json.py"
    file.write_text(
        "import torch\nfrom numpy import sin\nfrom neighbour_of_mine import FACTOR\n"
        "def double(x): return FACTOR * x\n"
        "def build(): return torch.nn.Linear(2, 1)\n"
        "def _hidden(x): return x\n"
    )
    return file


def test_functions_come_from_files_and_modules(source):
    assert set(load_functions([str(source)])) == {"double", "build"}
    functions = load_functions([f"twice={source}:double", "numpy:cos"])
    assert (functions["twice"](4), functions["cos"]) == (8, np.cos)


def test_a_model_gets_its_weights(source, tmp_path):
    file = tmp_path / "weights.safetensors"
    safetensors.torch.save_file({"weight": torch.tensor([[1.0, 2.0]]), "bias": torch.ones(1)}, file)
    model = load_functions([f"net={source}:build"], [f"net={file}"])["net"]
    assert Function(model)({"": np.array([[3.0, 4.0]])}, {})[""].tolist() == [[12]]
    torch.save({}, file)
    with pytest.raises(bacc.InputError, match="cannot load the safetensors weights"):
        load_functions([f"net={source}:build"], [f"net={file}"])


@pytest.mark.parametrize(
    ("specs", "cause"),
    [
        (["absent.py:f"], "absent.py does not exist"),
        (["absent_module:f"], "ModuleNotFoundError"),
        (["{}:triple"], "no function 'triple'; it defines: double, build"),
        (["f={}"], "defines 2 functions"),
        (["f={}:double", "f=numpy:cos"], "two functions are called 'f'"),
    ],
)
def test_bad_sources_are_named(source, specs, cause):
    with pytest.raises(bacc.InputError, match=cause):
        load_functions([spec.format(source) for spec in specs])


def tied():
    model = torch.nn.Sequential(*(torch.nn.Linear(2, 2, bias=False) for _ in range(2)))
    model[1].weight = model[0].weight
    return model


def test_tied_weights_load_however_they_were_saved(tmp_path):
    model, file = tied(), tmp_path / "model.safetensors"
    (tmp_path / "ties.py").write_text(f"import torch\n{inspect.getsource(tied)}")
    load = partial(load_functions, [f"net={tmp_path}/ties.py:tied"], [f"net={file}"])
    for save in (
        lambda: save_tensors(file, model.state_dict()),
        partial(safetensors.torch.save_model, model, file),
    ):
        save()
        assert load()["net"][1].weight.equal(model[0].weight)
    save_tensors(file, {"0.weight": torch.ones(2, 2), "1.weight": torch.zeros(2, 2)})
    with pytest.raises(bacc.InputError, match=r"ties 0\.weight to 1\.weight"):
        load()
