"""Datasets on a healthy cluster."""

import asyncio
import json
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import psutil
import pytest
import scipy.sparse
import torch

import bacc
from bacc._connection.bidi_call import BidiRoute
from bacc_common.wire.frames import to_frames
from bacc_common.wire.tensors import declare
from bacc_proto.master_pb2 import PutRequest, PutResponse
from tests.support import functions
from tests.support.commands import bacc_command
from tests.support.oracles import error
from tests.support.waiting import eventually, metric

RNG = np.random.default_rng(0)
X, V = RNG.normal(size=(203, 5)), RNG.normal(size=5)


def held_bytes(client):
    urls = [worker.metrics_url for worker in client.status().workers]
    return sum(metric(url, "bacc_worker_buffered_bytes") for url in urls)


@pytest.fixture(autouse=True)
def all_is_freed(client):
    yield
    for dataset in client.status().datasets:
        client.dataset(dataset.name).delete()
    assert client.status().datasets == ()
    eventually(lambda: held_bytes(client) + client.status().buffered_bytes == 0)


@pytest.mark.parametrize("scheme", ["parity", "berrut", "spline", "replication", "uncoded"])
@pytest.mark.parametrize("arrange", ["none", "similar"])
def test_a_query_gives_what_simulate_gives(client, scheme, arrange):
    options = {"scheme": scheme, "blocks": 4, "arrange": arrange}
    result = client.put("x", X, **options).compute("tanh", wait_for=4 if scheme == "uncoded" else 5)
    stragglers = {*range(result.workers)} - {*result.responded}
    expected = bacc.simulate("tanh", X, workers=result.workers, stragglers=stragglers, **options)
    np.testing.assert_allclose(result.values, expected.values, atol=1e-6)
    np.testing.assert_array_equal(result.exact, expected.exact)
    assert result.error_estimate == pytest.approx(expected.error_estimate, rel=1e-3)


def test_any_client_sends_only_parameters(cluster, client):
    x = RNG.normal(size=(5000, 30)).astype("f4")
    with bacc.Client(cluster.address) as first:
        first.put("catalogue", torch.tensor(x), blocks=5)
    index, many = client.dataset("catalogue"), RNG.normal(size=(30, 3))
    before = metric(
        cluster.metrics_url, "bacc_transferred_bytes_total", direction="sent", peer="worker"
    )
    for v in many, many[:, 0], many[:, 0].tolist():
        result = index.compute("dot", params={"v": v})
        assert (result.values.dtype, result.exact.all(), len(result.responded) >= 5) == (
            "f4",
            True,
            True,
        )
        assert error(result.values, x @ v) < 1e-5
    own = index.compute("affine", params={"scale": 2.0}, degree=1)
    np.testing.assert_allclose(own.values, 2 * x[:, :2] + 1, atol=1e-4)
    after = metric(
        cluster.metrics_url, "bacc_transferred_bytes_total", direction="sent", peer="worker"
    )
    assert after - before < x.nbytes / 20


def test_dicts_integers_and_labels(client):
    x = {"spot": np.arange(90, 150), "volatility": RNG.uniform(size=(60, 1))}
    result = client.put("book", x, scheme="replication").compute("price")
    np.testing.assert_array_equal(result.values["price"], functions.price(x)["price"])
    labels = client.put("x", X, scheme="uncoded").compute("labels")
    np.testing.assert_array_equal(labels.values, X.argmax(axis=1))


def test_a_function_that_writes_to_its_batch_does_not_change_the_data(client):
    data = client.put("x", np.ones((6, 3000)), scheme="uncoded")
    for _ in range(3):
        assert (data.compute("in_place").values == 2).all()


@pytest.mark.parametrize("shape", [(203, 5), (3, 40), (1, 1)])
def test_an_operator_is_the_matrix(client, shape):
    a = RNG.normal(size=shape)
    operator = client.put("a", a, transpose=True).as_operator()
    for own, true in (operator, a), (operator.T, a.T):
        for v in RNG.normal(size=true.shape[1]) * 1j, RNG.normal(size=(true.shape[1], 2)):
            np.testing.assert_allclose(own @ v, true @ v, atol=1e-10)
    plain = client.put("a", a).as_operator()
    with pytest.raises(bacc.InputError, match="without transpose=True"):
        plain.rmatvec(a[:, 0])
    with pytest.raises(bacc.InputError, match="has been replaced"):
        operator @ a[0]


def test_a_mapped_file_streams_through_the_master(cluster, client, tmp_path):
    x = np.lib.format.open_memmap(tmp_path / "x.npy", "w+", "f4", (2**15, 2**10))
    x[:, 0] = np.arange(len(x))
    x.flush()
    master, peak, done = psutil.Process(cluster.master_pid), 0, threading.Event()

    def watch():
        nonlocal peak
        while not done.wait(0.005):
            peak = max(peak, client.status().buffered_bytes)

    before = master.memory_info().rss
    with ThreadPoolExecutor() as pool:
        pool.submit(watch)
        data = client.put("x", np.load(tmp_path / "x.npy", mmap_mode="r"), blocks=5)
        done.set()
    assert 0 < peak < x.nbytes / 6
    assert master.memory_info().rss - before < x.nbytes * 0.7
    first = data.compute("dot", params={"v": np.eye(1024)[0]}).values
    np.testing.assert_allclose(first, x[:, 0], atol=0.5)


def test_queries_see_all_of_the_old_or_all_of_the_new(client):
    data, done, seen = client.put("x", np.zeros((3000, 8))), threading.Event(), []

    def query():
        while not done.is_set() and len(seen) < 2000:
            [level] = np.unique(data.compute("identity").values.round(6))
            seen.append(level)

    with ThreadPoolExecutor() as pool:
        queries = [pool.submit(query) for _ in range(2)]
        for level in range(1, 9):
            client.put("x", np.full((3000 + level, 8), level))
            assert data.compute("identity").values.round().min() == level
        done.set()
    assert [query.result() for query in queries] == [None] * 2
    assert len(set(seen)) > 2


def test_a_failed_put_leaves_the_old(client):
    data, bad = client.put("x", X), np.ones((2**12, 2**9))
    before = held_bytes(client)
    bad[4000, 3] = np.nan  # in a later slab than the first
    with pytest.raises(bacc.InputError, match="item 4000 of the input holds NaN"):
        client.put("x", bad)
    np.testing.assert_allclose(data.compute("identity").values, X, atol=1e-12)
    eventually(lambda: held_bytes(client) == before)


@pytest.mark.parametrize(
    ("act", "kind", "cause"),
    [
        (lambda c: c.dataset("y"), bacc.UnknownFunctionError, "unknown dataset 'y'.*there are: x"),
        (lambda c: c.dataset("x").compute("nope"), bacc.UnknownFunctionError, "unknown function"),
        (
            lambda c: c.dataset("x").compute("dot", params={"v": V[1:]}),
            bacc.FunctionError,
            r"\(5,\).*\(4,\)",
        ),
        (lambda c: c.dataset("x").compute("sin", audit=3), bacc.InputError, "unknown option"),
        (lambda c: c.dataset("x").compute("centres"), bacc.InputError, "depend on the other items"),
        (lambda c: c.put('a"b', X), bacc.InputError, "not a dataset name"),
        (lambda c: c.put("x", X, scheme="hedged"), bacc.InputError, "unknown scheme for a dataset"),
        (lambda c: c.put("x", X, blocks=7), bacc.InputError, "7 blocks and 6 workers"),
        (lambda c: c.put("x", X[:, 0], transpose=True), bacc.InputError, "single matrix"),
        (lambda c: c.put("x", X[:0], scheme="berrut"), bacc.InputError, "could not grow"),
        (lambda c: c.put("x", []), bacc.InputError, "empty, and has no shape"),
        (lambda c: c.put("x", X[:, :0]), bacc.InputError, "empty"),
        (lambda c: c.put("x", scipy.sparse.eye_array(3)), bacc.InputError, "sparse"),
        (lambda c: c.put("x", torch.eye(3).to_sparse()), bacc.InputError, "sparse"),
        (lambda c: c.put("x", X * 1e307), bacc.InputError, "overflows"),
        (lambda c: c.dataset("x").append(X * 1e307), bacc.InputError, "overflows"),
        (lambda c: c.dataset("x").reshard(7), bacc.InputError, "7 blocks and 6 workers"),
        (lambda c: c.dataset("x").reshard(0), bacc.InputError, "blocks must be"),
        (lambda c: c.dataset("x").read([0, 203]), bacc.InputError, "and no 203"),
        (lambda c: c.dataset("x").read([True]), bacc.InputError, "mask has 1 entries"),
        (lambda c: c.put("y", X, scheme="berrut").as_operator(), bacc.InputError, "approximate"),
        (lambda c: c.put("y", X[:, 0]).as_operator(), bacc.InputError, "not a matrix"),
    ],
)
def test_mistakes_are_named_and_harm_no_dataset(client, act, kind, cause):
    data = client.put("x", X)
    with pytest.raises(kind, match=cause):
        act(client)
    np.testing.assert_allclose(data.compute("dot", params={"v": V}).values, X @ V, atol=1e-12)


def test_status_and_metrics_show_it_until_it_is_deleted(cluster, client):
    data = client.put("x", X, blocks=4)
    [status] = client.status().datasets
    assert (status.items, status.shares, status.held, status.spare) == (203, 6, 6, 2)
    assert metric(cluster.metrics_url, "bacc_dataset_spare_shares", dataset="x") == 2
    assert metric(cluster.metrics_url, "bacc_dataset_bytes") == status.bytes == held_bytes(client)
    text = bacc_command("status", "--master", cluster.address).stdout
    assert text.splitlines()[-1].split()[:7] == ["x", "parity", "203", "4", "6", "6", "2"]
    report = json.loads(bacc_command("status", "--master", cluster.address, "--json").stdout)
    assert report["datasets"][0]["name"] == "x"
    data.delete()
    assert metric(cluster.metrics_url, "bacc_dataset_bytes") == 0
    with pytest.raises(bacc.UnknownFunctionError, match="unknown dataset"):
        data.compute("sin")


def test_the_async_client_mirrors_it(cluster):
    async def main():
        async with bacc.AsyncClient(cluster.address) as client:
            await client.put("x", X)
            data = await client.dataset("x")
            await data.reshard(blocks=2)
            assert (await data.read([5, 1])).tolist() == (await data.read_all())[1][[5, 1]].tolist()
            result = await data.compute("dot", params={"v": V})
            await data.delete()
            return result.values, (await client.status()).datasets

    values, left = asyncio.run(main())
    np.testing.assert_allclose(values, X @ V, atol=1e-12)
    assert left == ()


@pytest.mark.parametrize("scheme", ["parity", "berrut", "replication"])
def test_items_are_read_back_bit_for_bit(client, scheme):
    floats = np.append(X[1:] * 10.0 ** RNG.integers(-300, 300, (202, 1)), [[-0.0] * 5], axis=0)
    x = {"f8": floats, "f2": X.astype("f2"), "i1": (9 * X).astype("i1"), "mask": X[:, 0] > 0}
    data, left = client.put("x", x, scheme=scheme, blocks=3), np.arange(203) % 50 != 7
    data.remove(np.flatnonzero(~left))
    rows, items = data.read_all()
    assert rows.tolist() == np.flatnonzero(left).tolist()
    for index, found in (
        (rows, items),
        *((i, data.read(i)) for i in (left, 202, [[9, 2], [2, 0]], [])),
    ):
        for name, own in x.items():
            assert (found[name].dtype, found[name].shape) == (own.dtype, own[index].shape)
            assert found[name].tobytes() == own[index].tobytes()
    with pytest.raises(bacc.InputError, match="row 57 of the dataset x has been removed"):
        data.read([1, 57])


@pytest.mark.parametrize("scheme", ["parity", "berrut", "uncoded"])
def test_no_function_sees_a_removed_row_or_zeros_in_its_place(client, scheme):
    x, removed = RNG.uniform(1, 1.1, (50, 2)), [0, 1, 2, 3, 5, 20, 21, 23, 48, 49]
    x[removed] = 1e6
    data = client.put("x", x, scheme=scheme, blocks=4, arrange="none")
    data.remove(removed)
    result = data.compute(
        "within", params={"low": 0.5, "high": 2}, wait_for=4 + 2 * (scheme != "uncoded")
    )
    assert (np.flatnonzero(result.missing).tolist(), result.failures) == (removed, {})
    np.testing.assert_allclose(result.values[~result.missing], x[~result.missing], atol=0.1)


@pytest.mark.parametrize("scheme", ["parity", "uncoded"])
def test_a_function_that_fails_on_one_block_raises_unless_less_was_asked_for(client, scheme):
    data = client.put("x", np.append(np.ones(11), 9), scheme=scheme, blocks=4)
    with pytest.raises(bacc.FunctionError, match="out of range"):
        data.compute("within", params={"low": -5, "high": 8})
    assert data.compute("within", params={"low": -5, "high": 8}, deadline=30).exact.sum() == 9


def test_columns_are_matched_by_name(client):
    frame = pd.DataFrame(X, columns=[*"abcde"])
    for first in frame[:100], X[:0]:
        data = client.put("x", first)
        data.append(frame[len(first) : 150])
        data.append(frame[150:200][[*"edcab"]])
        data.append(X[200:])
        np.testing.assert_array_equal(data.read_all()[1], X)
    turned = frame[[*"edcab"]]
    assert data.search(turned[7:8], 1).rows.item() == data.search(turned.iloc[7], 1).rows == 7
    with pytest.raises(bacc.InputError, match=r"lacks \['e'\], and has \['f'\] besides"):
        data.append(frame.rename(columns={"e": "f"}))
    with pytest.raises(bacc.InputError, match="would round"):
        data.append(frame.assign(e=2**60 + 1))
    data = client.put("x", numbered := pd.DataFrame(X[:1]))
    for same in numbered[[4, 3, 2, 1, 0]], turned[[*"abcde"]][:1]:
        assert (data.read(data.append(same)) == X[0]).all()


@pytest.mark.parametrize("layout", [{"scheme": "berrut"}, {"transpose": True}], ids=str)
def test_a_reshard_keeps_what_a_put_fixed(client, layout):
    data = client.put("x", X, blocks=2, **layout)
    operator = data.as_operator() if "transpose" in layout else None
    data.reshard()
    [status] = client.status().datasets
    assert (status.blocks, status.held, status.bytes) == (4, 6, held_bytes(client))
    assert error(data.compute("identity").values, X) < 0.2
    if operator:
        np.testing.assert_allclose(operator.T @ X[:, 0], X.T @ X[:, 0])


def test_another_client_may_cut_its_slabs_anywhere(client):
    arrays = {"items/": X[:4].reshape(2, 2, 5).swapaxes(0, 1).reshape(2, -1), "sample": np.ones(3)}
    declared = [declare(X.dtype, (3, 5), "items/"), declare(X.dtype, (3,), "sample")]

    def talk(call):
        call.ask(
            to_frames(PutRequest(plan={"name": "x", "options": {"blocks": 2}, "items": 3}), {})
        )
        frames = [*to_frames(PutRequest(contents={"arrays": declared}), {})]
        for slab in (own for x in arrays.values() for own in np.array_split(x, 3, axis=-1)):
            frames += to_frames(PutRequest(), {"slab": slab})
        return call.ask(iter(frames)).head.status.held

    assert BidiRoute(client._masters).exchange(PutResponse, talk) == 6
    np.testing.assert_array_equal(client.dataset("x").read_all()[1], X[:3])
