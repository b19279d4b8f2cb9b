import subprocess
import sys

import numpy as np
import pytest
import torch

import bacc

X = np.linspace(0, 1, 24).reshape(12, 2)


@pytest.mark.parametrize("dtype", ["u1", "i8", ">i4", "?"])
def test_integers_become_floats_before_mixing(dtype):
    x = np.arange(20).astype(dtype)
    expected = bacc.simulate(np.sin, x.astype(float), workers=6, scheme="berrut").values
    found = bacc.simulate(np.sin, x, workers=6, scheme="berrut").values
    np.testing.assert_array_equal(found, expected)


def test_the_input_is_left_alone():
    x = X.copy()
    bacc.simulate(lambda v: np.multiply(v, 0, out=v), x, workers=4, scheme="hedged", audit=3)
    np.testing.assert_array_equal(x, X)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_tensors_and_modules(dtype):
    model = torch.nn.Sequential(torch.nn.Linear(2, 3), torch.nn.Dropout(0.9))
    x = torch.tensor(X, dtype=dtype, requires_grad=True)
    for f in model, lambda batch: model[0](batch):
        result = bacc.simulate(f, x, workers=4, scheme="systematic")
        torch.testing.assert_close(result.values, model[0](x.float()))
    assert model[1].training


@pytest.mark.parametrize(
    ("x", "options", "cause"),
    [
        (np.zeros((3, 0)), {}, "empty"),
        (3.0, {}, "single number"),
        ([1, 2, np.nan], {"scheme": "berrut"}, "item 2 .* NaN"),
        ([[1, 2], [3, -np.inf]], {"scheme": "berrut"}, "item 1 .* infinity"),
        (np.ma.masked_equal([1, 2, 3], 2), {"scheme": "berrut"}, "item 1"),
        ("text", {}, "a single item; pass a list"),
        (iter("ab"), {}, "pass a list, an array or a DataFrame"),
        (["a", {1}], {}, "item 1 of the input cannot be sent"),
        ([1j], {}, "real numbers"),
        (X, {"blocks": 0}, "blocks must be a whole number"),
        (X, {"blocks": 2.5}, "blocks must be a whole number"),
        (X, {"deadline": float("nan")}, "deadline must be a positive"),
        (X, {"scheme": "berut"}, "unknown scheme 'berut'; choose one of auto, berrut"),
        (X, {"waitfor": 2}, "unknown option 'waitfor'"),
        (X, {"stragglers": [4]}, "straggler 4 does not exist"),
        (X, {"stragglers": 2}, "must list share numbers"),
        (X, {"stragglers": range(4)}, "all 4 workers"),
        (X, {"scheme": "systematic", "blocks": 5}, "a worker for each block"),
        (X, {"scheme": "lagrange"}, "needs the degree"),
        (X, {"scheme": "lagrange", "degree": 3, "blocks": 3}, "recovery threshold of 7"),
        (X, {"smoothing": 0.1}, "does not apply to the auto scheme"),
        (X, {"scheme": "berrut", "smoothing": 0.1}, "only to spline"),
    ],
)
def test_bad_input_is_named(x, options, cause):
    with pytest.raises(bacc.InputError, match=cause):
        bacc.simulate(np.sin, x, workers=4, **options)


def test_a_functions_own_exception_is_the_cause():
    with pytest.raises(bacc.FunctionError, match="ZeroDivisionError") as caught:
        bacc.simulate(lambda v: 1 / 0, X, workers=4)
    assert isinstance(caught.value.__cause__, ZeroDivisionError)


def test_importing_loads_nothing_heavy_and_exports_what_it_lists():
    program = "import sys; from bacc import *; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert not {"torch", "scipy", "typer", "matplotlib", "prometheus_client", "ray"} & set(loaded)


def test_a_function_that_rejects_an_array_after_writing_to_it():
    def f(x):
        x /= 2
        return torch.sin(x)

    np.testing.assert_allclose(
        bacc.simulate(f, X, workers=4, scheme="uncoded").values, np.sin(X / 2)
    )


def test_an_item_outside_the_domain_is_nan_and_leaves_other_errors_unknown():
    x = np.linspace(1, 2, 64)
    x[10] = -1
    result = bacc.simulate("log", x, workers=12, scheme="systematic", stragglers=[7])
    assert np.flatnonzero(np.isnan(result.values)).tolist() == [10]
    assert np.isinf(result.item_errors[~result.exact]).all()
