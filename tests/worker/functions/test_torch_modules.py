"""PyTorch modules as people ship them. The module's own result is the oracle."""

import pickle

import numpy as np
import pytest
import torch
from torch import nn

import bacc
from bacc_worker.functions import pickled
from bacc_worker.functions.versions import Versions

pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit", "ignore::FutureWarning")

RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=(9, 5, 4)).astype("f4")
PADDING = np.arange(5) > RANDOM.integers(1, 4, (9, 1))
IDS = RANDOM.integers(7, size=(9, 5))


def own_result(module, **inputs):
    with torch.no_grad():
        return module(**{name: torch.from_numpy(array) for name, array in inputs.items()}).numpy()


def check(module, x, expected, **options):
    result = bacc.simulate(module, x, workers=4, **options)
    np.testing.assert_allclose(result.values, expected, atol=1e-5)
    assert result.exact.all()


class Attention(nn.Module):
    def __init__(self):
        super().__init__()
        self.query, self.gate = nn.Linear(4, 4), nn.Linear(5, 1)
        self.attention = nn.MultiheadAttention(4, 2, batch_first=True)

    def forward(self, x, padding, flags=None):
        y = self.attention(self.query(x), x, x, key_padding_mask=padding)[0]
        return y if flags is None else y * self.gate(flags)[:, None]


@pytest.mark.parametrize("scheme", [None, "auto", "uncoded"])
def test_a_boolean_mask_stays_boolean(scheme):
    model, x = Attention().eval(), {"x": X, "padding": PADDING}
    check(model, x, own_result(model, **x), scheme=scheme)


@pytest.mark.parametrize(
    "options", [{"scheme": "systematic"}, {"scheme": "hedged", "fill": "nearest"}]
)
def test_a_mask_is_never_made_floats_for_coding(options):
    with pytest.raises(bacc.FunctionError, match=r"'padding' holds booleans.*auto"):
        bacc.simulate(Attention(), {"x": X, "padding": PADDING}, workers=4, **options)


def test_only_the_booleans_that_a_module_rejects_become_floats():
    model, x = Attention().eval(), {"x": X, "padding": PADDING, "flags": IDS > 3}
    check(model, x, own_result(model, **x | {"flags": x["flags"].astype("f4")}), scheme="auto")
    expected = own_result(model.gate, input=PADDING.astype("f4"))
    check(model.gate, PADDING, expected, scheme="systematic", blocks=4)


class Encoder(nn.Module):
    def __init__(self):
        super().__init__()
        self.words, self.linear = nn.Embedding(7, 2), nn.Linear(4, 2)

    def forward(self, x, ids):
        return self.words(ids) + self.linear(x)


class Lenient(Encoder):
    def forward(self, ids=None, x=None, scale=1, **unused):
        return scale * super().forward(x, ids)


class TakesDict(nn.Module):
    def forward(self, x, scale=2):
        return x["x"] * scale


@pytest.mark.filterwarnings("ignore:Using a non-tuple sequence")
def test_keys_that_name_parameters_are_keywords_and_other_dicts_stay_whole():
    model, x = Lenient(), {"x": X, "ids": IDS}
    check(model, x | {"extra": X}, 3 * own_result(model, **x), params={"scale": 3})
    check(nn.DataParallel(model), x, own_result(model, **x))
    for x in {"x": X}, {"x": X, "other": X}:
        check(TakesDict(), x, 2 * X, scheme="auto")


class Detector(nn.Linear):
    def forward(self, images):
        return [{"rows": nn.Linear.forward(self, image)} for image in images]


def test_ragged_items_are_a_list_of_tensors():
    model, images = Detector(4, 1), [X[0, :size].astype("f8") for size in (2, 5, 1)]
    for image, record in zip(images, bacc.simulate(model, images, workers=2).values, strict=True):
        torch.testing.assert_close(record["rows"], model([torch.tensor(image).float()])[0]["rows"])


def recorded(model, how):
    x, ids, free = torch.from_numpy(X[:4]), torch.from_numpy(IDS[:4]), {0: torch.export.Dim("n")}
    return {
        "program": lambda: torch.export.export(model, (x, ids), dynamic_shapes=(free, free)),
        "free": lambda: torch.export.export(model, (x, ids), dynamic_shapes=(free, free)).module(),
        "fixed": lambda: torch.export.export(model, (x,), {"ids": ids}).module(),
        "scripted": lambda: torch.jit.freeze(torch.jit.script(model)),
        "traced": lambda: torch.jit.freeze(torch.jit.trace(model, (x, ids))),
    }[how]()


@pytest.mark.parametrize("how", ["program", "free", "fixed", "scripted", "traced"])
def test_recorded_graphs_run_here_and_in_other_processes(how):
    model, x = Encoder().eval(), {"ids": IDS, "x": X.astype("f8")}
    graph, expected = recorded(model, how), own_result(model, ids=IDS, x=X)
    for module in graph, pickle.loads(pickled(bacc.function(graph, max_batch=8))):
        check(module, x, expected, scheme="auto")
    assert Versions().of(graph, None) != Versions().of(recorded(Encoder().eval(), how), None)


class Scaled(nn.Linear):
    def forward(self, x):
        return super().forward(x / 255.0) * 2


def test_a_frozen_trace_may_hold_plain_numbers():
    model = Scaled(4, 1).eval()
    frozen = torch.jit.freeze(torch.jit.trace(model, torch.from_numpy(X)))
    check(frozen, X.astype("f8"), own_result(model, x=X), scheme="auto")


def test_a_batch_norm_that_was_exported_in_training_mode_gets_the_whole_request():
    model, x = nn.BatchNorm1d(5), torch.from_numpy(X)
    program = torch.export.export(model, (x,), dynamic_shapes=({0: torch.export.Dim("n")},))
    check(program, X, own_result(model, input=X), scheme="auto")


class Recurrent(nn.GRU):
    def forward(self, x):
        return super().forward(x)[0]


@pytest.mark.parametrize("options", [{"scheme": "auto"}, {"scheme": "systematic", "blocks": 4}])
def test_layers_that_reject_booleans_in_their_own_words_get_floats(options):
    for model in Recurrent(4, 2, batch_first=True), nn.LayerNorm(4):
        check(model, X > 0, model(torch.from_numpy(X > 0).float()).detach(), **options)


def test_of_two_inputs_of_integers_one_may_be_wanted_as_floats():
    model, counts = Encoder(), (9 * X).astype(int)
    check(model, {"x": counts, "ids": IDS}, own_result(model, x=counts.astype("f4"), ids=IDS))


class Devices(nn.Module):
    """Says where its tensors are. The device "meta" stands in for a GPU."""

    def __init__(self, holder):
        super().__init__()
        self.weight = holder(torch.ones(1, device="meta"))

    def forward(self, x, more=()):
        tensors = torch.utils._pytree.tree_leaves([x, more])
        return [str({tensor.device.type for tensor in tensors})] * len(x)


@pytest.mark.parametrize("holder", [nn.Parameter, nn.Buffer])
def test_every_tensor_is_on_the_modules_device(holder):
    one = torch.ones(2)
    for x in X, IDS, [X[0], X[0, :1]], [{"a": one, "b": [(one,)]}] * 3:
        params = {"more": {"masks": [one > 0]}}
        assert set(bacc.simulate(Devices(holder), x, workers=2, params=params).values) == {
            "{'meta'}"
        }


class Centring(nn.Linear):
    def forward(self, x):
        x -= 1
        return super().forward(x)


def test_a_call_that_has_failed_leaves_no_trace_in_the_converted_input():
    model, x = Centring(5, 1), IDS.astype("f8")
    for given in x, IDS:
        check(model, given, own_result(model, x=x.astype("f4")))
