"""A user's program on datasets, written against 2842625. Its arguments are masters."""

import asyncio
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bacc

X = np.random.default_rng(0).normal(size=(20_000, 6))  # large enough for shared memory
V = np.arange(6.0)


def put_and_query(client):
    for scheme in "parity", "replication", "uncoded":
        data = client.put("items", X, scheme=scheme, blocks=2 if scheme == "uncoded" else 1)
        assert_allclose(data.compute("dot", params={"v": V}).values, X @ V, atol=1e-9)
    result = client.put("items", X[:30], scheme="berrut", blocks=2).compute("tanh", wait_for=2)
    assert_allclose(result.values, bacc.simulate("tanh", X[:30], workers=2, blocks=2).values)
    [status] = client.status().datasets
    assert (status.name, status.shares, status.held) == ("items", 2, 2)


def replace_and_delete(client):
    data = client.put("items", X, blocks=1, transpose=True)
    operator = data.as_operator()
    assert_allclose(operator @ V, X @ V, atol=1e-9)
    assert_allclose(operator.rmatvec(X[:, 0]), X.T @ X[:, 0], atol=1e-7)

    client.put("items", X + 1)
    assert_allclose(data.compute("identity").values, X + 1, atol=1e-9)
    with pytest.raises(bacc.InputError, match="replaced"):
        operator @ V

    client.dataset("items").delete()
    with pytest.raises(bacc.UnknownFunctionError, match="unknown dataset"):
        data.compute("identity")
    assert not client.status().datasets


async def asynchronously(address):
    async with bacc.AsyncClient(address) as client:
        await client.put("small", X[:4])
        data = await client.dataset("small")
        assert_allclose((await data.compute("identity")).values, X[:4], atol=1e-9)
        await data.delete()


def main(address):
    with bacc.Client(address) as client:
        put_and_query(client)
        replace_and_delete(client)
    asyncio.run(asynchronously(address))


if __name__ == "__main__":
    for address in sys.argv[1:]:
        main(address)
    print(bacc.__file__)
