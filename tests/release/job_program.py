"""A user's program, written against 4b042c9. Its arguments are masters with two workers."""

import asyncio
import sys

import numpy as np
import torch

import bacc


def build():
    return torch.nn.Linear(3, 2)


def scale(x, factors, axis=None):
    assert axis is None or type(axis) is int
    return x * np.array(factors)


def listed(x):
    return [2 * row for row in x]


def jobs(client):
    for scheme in "berrut", "uncoded":
        values = client.compute("listed", np.ones((9, 2)), scheme=scheme).values
        np.testing.assert_allclose(values, np.full((9, 2), 2.0), strict=True)

    for items in 30, 200_000:  # in one message, and in chunks
        x = np.random.default_rng(0).normal(size=(items, 3))
        result = client.compute("tanh", x, blocks=3, arrange="none", wait_for=2, audit=5)
        np.testing.assert_allclose(
            result.values, bacc.simulate("tanh", x, workers=2, blocks=3, arrange="none").values
        )
        assert (result.stop_reason, result.audited_error > 0) == ("wait_for", True)

    x, params = np.arange(12).reshape(4, 3), {"factors": (1, 2.0, 0.5), "axis": 1}
    result = client.compute("scale", x, scheme="hedged", params=params)
    np.testing.assert_array_equal(result.values, x * [1, 2, 0.5])
    assert (result.exact.all(), result.error_estimate) == (True, 0)
    assert [*client.stream("sin", x)][-1].stop_reason == "complete"

    for function, kind in ("absent", bacc.UnknownFunctionError), ("gram", bacc.FunctionError):
        try:
            client.compute(function, x)
        except kind:
            continue
        raise AssertionError(f"{function} did not fail")


def training(client):
    model, x, y = build(), torch.randn(60, 3), torch.arange(60) % 2
    with client.trainer("build", model, x, y, scheme="uncoded", wait_for=2) as trainer:
        batch = trainer.samples().ravel()
        trainer.backward()
    loss = torch.nn.functional.cross_entropy(model(x[batch]), y[batch])
    torch.testing.assert_close(model.weight.grad, torch.autograd.grad(loss, model.weight)[0])


async def asynchronously(address):
    async with bacc.AsyncClient(address) as client:
        assert len((await client.status()).workers) == 2
        assert (await client.compute("square", [3.0])).values.tolist() == [9]


def main(address):
    with bacc.Client(address) as client:
        jobs(client)
        training(client)
    asyncio.run(asynchronously(address))


if __name__ == "__main__":
    for address in sys.argv[1:]:
        main(address)
    print(bacc.__file__)
