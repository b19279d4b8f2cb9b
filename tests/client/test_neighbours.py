"""An undeclared function whose results depend on the other items gets each request whole."""

import asyncio
import time

import numpy as np
import pytest
import torch
from scipy import signal, special, stats

import bacc

RNG = np.random.default_rng(0)
INPUTS = {
    "random": RNG.normal(size=300),
    "sorted, with an offset": np.arange(10_000.0, 20_000),
    "one for each worker": np.array([3.0, 1, 4, 1.5, 9, 2]),
    "two": np.array([1.0, 5]),
    "sparse": np.where(np.arange(40) % 13 == 5, 5.0, 0),
    "steps": np.repeat([2.0, 7, 3], 40),
    "one that differs": np.where(np.arange(40) == 17, 5.0, 1),
}
DEPENDENT = {
    "running total": np.cumsum,
    "running maximum": np.maximum.accumulate,
    "softmax": special.softmax,
    "centred": lambda x: x - x.mean(),
    "standardised": lambda x: (x - x.mean()) / x.std(),
    "over the maximum": lambda x: x / x.max(),
    "above the minimum": lambda x: x - x.min(),
    "above the mean": lambda x: x > x.mean(),
    "the mean": lambda x: np.full(len(x), x.mean()),
    "ranks": stats.rankdata,
    "sorted": np.sort,
    "differences": lambda x: np.diff(x, prepend=0),
    "gradient": np.gradient,
    "smoothed": lambda x: signal.savgol_filter(x, 5, 2),
    "seeded noise": lambda x: np.random.default_rng(1).normal(size=len(x)),
    "all pairs": lambda x: np.subtract.outer(x[:, None], x[:50]),
    "beside an id": lambda x: np.stack([x + 1e9, x / x.sum()], axis=1),
    "records": lambda x: [{"share": own / x.sum()} for own in x.tolist()],
}


@pytest.mark.parametrize("name", DEPENDENT)
def test_it_gives_what_one_call_gives(name):
    for (kind, x), workers in ((own, count) for own in INPUTS.items() for count in (1, 6)):
        if name == "smoothed" and len(x) < 5:
            continue
        result = bacc.simulate(DEPENDENT[name], x, workers=workers)
        np.testing.assert_array_equal(result.values, DEPENDENT[name](x), f"{kind} on {workers}")
        assert result.exact.all()


@pytest.mark.parametrize("scheme", [None, "uncoded", "replication", "hedged"])
@pytest.mark.parametrize("count", [4, 101])
def test_the_result_says_why_it_ran_whole(run, scheme, count):
    x = np.arange(count) ** 2
    for name, expected in ("centres", x - x.mean()), ("running_total", x.cumsum()):
        result = run(name, x, scheme=scheme)
        np.testing.assert_array_equal(result.values, expected, strict=True)
        assert "runs whole, as its results depend on the other items" in result.explanation


def test_what_one_request_has_passed_does_not_cover_other_parameters_or_dull_items(run):
    x = RNG.normal(size=(50, 3))
    for items, axis in (x, 1), (x[:, :1] * 0, 1), (x, 0), (x, 1):
        result = run("softmax_along", items, params={"axis": axis})
        np.testing.assert_allclose(result.values, special.softmax(items, axis))
        assert ("not split" in result.explanation) == (axis == 0)
    assert not run("centres", np.ones((50, 2, 2))).values.any()
    cubes = x[:, :2, None] * x[:, None, 1:]
    np.testing.assert_array_equal(run("centres", cubes).values, cubes - cubes.mean(axis=0))


def test_padding_to_the_longest_item_is_found():
    def padded(texts):
        width = max(map(len, texts))
        return np.array([[*map(ord, text.ljust(width))] for text in texts])

    texts = ["a" * (n % 7 + 1) for n in range(30)]
    for count in 4, 30:
        values = bacc.simulate(padded, texts[:count], workers=3).values
        np.testing.assert_array_equal(values, padded(texts[:count]))


def quantised():
    model = torch.nn.Sequential(torch.nn.Linear(16, 64), torch.nn.ReLU(), torch.nn.Linear(64, 8))

    def call(x):
        for layer in model:
            step = x.abs().max() / 127
            x = layer((x / step).round() * step)
        return x

    return call


@pytest.mark.parametrize("seed", range(10))
def test_rounding_quantisation_and_chance_do_not_count(seed):
    torch.manual_seed(seed)
    x, random = torch.randn(64, 16), np.random.default_rng(seed)
    for f in (
        quantised(),
        torch.nn.Linear(16, 4).bfloat16(),
        lambda own: own.numpy() + random.normal(size=own.shape),
        lambda own: random.integers(2, size=len(own)),
        lambda own: [time.monotonic_ns() for _ in own],
    ):
        assert "not split" not in bacc.simulate(f, x, workers=4).explanation


def test_only_an_undeclared_functions_first_job_makes_further_calls(tmp_path):
    def noted(x):
        with (tmp_path / "sizes").open("a") as file:
            print(len(x), file=file)
        return x

    def items_computed(name, count):
        (tmp_path / "sizes").write_text("")
        client.compute(name, np.arange(count), scheme="uncoded")
        return sum(map(int, (tmp_path / "sizes").read_text().split()))

    served = {"plain": noted, "split": bacc.function(noted, split=True)}
    served["batched"] = bacc.function(noted, max_batch=99)
    with bacc.LocalCluster(2, functions=served) as cluster, bacc.Client(cluster.address) as client:
        counts = {name: [items_computed(name, count) for count in (1, 20, 20)] for name in served}
    single, first, second = counts.pop("plain")
    assert (single, 20 < first <= 40, second) == (1, True, 20)
    assert counts == {"split": [1, 20, 20], "batched": [1, 20, 20]}


@pytest.mark.parametrize("return_exceptions", [False, True])
def test_a_map_has_no_whole_and_so_raises(cluster, client, return_exceptions):
    async def mapped():
        async with bacc.AsyncClient(cluster.address) as own:
            return await anext(own.map("centres", range(3), return_exceptions=return_exceptions))

    results = client.map("running_total", range(99), return_exceptions=return_exceptions)
    for first in lambda: next(results), lambda: asyncio.run(mapped()):
        with pytest.raises(bacc.InputError, match=r"other items.*use compute") as caught:
            first()
        assert type(caught.value) is bacc.InputError


def test_a_stream_calls_no_wrong_value_exact(client):
    x = RNG.normal(size=(6, 1, 1, 1))
    for result in client.stream("centres", x):
        np.testing.assert_array_equal(result.values[result.exact], (x - x.mean(0))[result.exact])
    assert result.exact.all()
