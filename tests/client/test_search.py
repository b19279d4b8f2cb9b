"""Searching and editing datasets on a healthy cluster."""

import asyncio
import itertools
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

import bacc
from bacc._connection.blocking import run_blocking
from bacc_proto.master_pb2 import ComputeUnaryRequest, ComputeUnaryResponse
from tests.support.oracles import are_best
from tests.support.waiting import metric

RNG = np.random.default_rng(0)
X, QUERIES = RNG.normal(size=(203, 5)).astype("f4"), RNG.normal(size=(3, 5))
METRICS = "cosine", "dot", "l2"


@pytest.fixture(autouse=True)
def _deleted(client):
    yield
    for dataset in client.status().datasets:
        client.dataset(dataset.name).delete()


@pytest.mark.parametrize(
    "layout",
    [
        {"blocks": 4},
        {"blocks": 4, "arrange": "similar"},
        {"blocks": 1},
        {"scheme": "replication"},
        {"scheme": "uncoded"},
    ],
    ids=str,
)
def test_searches_and_functions_follow_appends_and_removals(client, layout):
    index, count, removed = client.put("x", X[:50], **layout), 50, []
    for size, name in zip([1, 1, 4, 147], itertools.cycle(METRICS)):
        assert index.append(X[count : count + size]).tolist() == [*range(count, count + size)]
        count += size
        removed.append(index.search(QUERIES[0], 1, name).rows[0])
        index.remove(removed)
        hits = index.search(QUERIES, 7, name)
        assert hits.exact
        assert are_best(hits, X[:count], QUERIES, 7, name, removed)
    result = index.compute("identity")
    assert np.flatnonzero(result.missing).tolist() == sorted(removed)
    assert (np.isnan(result.values[removed]).all(), result.exact[removed].any()) == (True, False)
    np.testing.assert_allclose(
        np.delete(result.values, removed, 0), np.delete(X, removed, 0), atol=1e-5
    )
    assert client.status().datasets[0].items == len(X)


@pytest.mark.parametrize("layout", [{}, {"arrange": "similar"}, {"scheme": "uncoded"}], ids=str)
def test_a_search_among_some_rows(client, layout):
    index = client.put("x", X[:150], **layout)
    index.append(X[150:])
    index.remove(removed := [0, 7, 160])
    for part, name in zip([0, 0.02, 0.1, 0.5, 1], itertools.cycle(METRICS)):
        mask = RNG.random(len(X)) < part
        others = sorted({*removed, *np.flatnonzero(~mask)})
        for rows in mask, [*np.flatnonzero(mask)[::-1]] * 2:
            hits = index.search(QUERIES, 9, name, rows=rows)
            assert hits.rows.shape == (3, min(9, len(X) - len(others)))
            assert hits.exact
            assert not part or are_best(hits, X, QUERIES, 9, name, others)


@pytest.mark.parametrize("scheme", ["parity", "replication"])
def test_an_index_starts_empty_and_keeps_its_blocks(client, scheme):
    index = client.put("x", X[:0], scheme=scheme, blocks=3)
    assert (index.search(QUERIES).rows.shape, index.search(QUERIES).exact) == ((3, 0), True)
    assert index.compute("identity").values.shape == index.read_all()[1].shape == (0, 5)
    for count in 1, 2, 9:
        index.append(X[client.status().datasets[0].items : count])
        assert are_best(index.search(QUERIES), X[:count], QUERIES, 10, "cosine")
        np.testing.assert_allclose(index.compute("identity").values, X[:count], atol=1e-5)
    [status] = client.status().datasets
    assert (status.blocks, status.held) == (3, 6)


def test_queries_and_edits_go_on_through_reshards_and_removals(client):
    x = np.arange(1, 401.0)[:, None]
    index = client.put("x", x[:200])

    def edit():
        for number in range(60):
            index.append(x[200 + number : 201 + number])
            index.remove(number)

    with ThreadPoolExecutor() as pool:
        edits, blocks = pool.submit(edit), itertools.cycle([2, 5, 3])
        reshards = pool.submit(
            lambda: [index.reshard(next(blocks)) for _ in iter(edits.done, True)]
        )
        while not edits.done():
            hits, result = index.search([-1.0], 400, "dot"), index.compute("square")
            assert hits.rows.tolist() == [*range(hits.rows[0], hits.rows[-1] + 1)]
            assert (len(hits.rows) in (200, 201), (hits.scores == -1 - hits.rows).all()) == (
                True,
                True,
            )
            there = np.flatnonzero(~result.missing)
            np.testing.assert_array_equal(result.values[there], x[there] ** 2)
    assert (edits.result(), len(reshards.result()) > 1) == (None, True)
    assert index.read_all()[0].tolist() == [*range(60, 260)]


def test_a_removal_too_large_to_patch(client):
    x = RNG.normal(size=(3000, 4096))
    index = client.put("x", x, blocks=5)
    index.remove(removed := range(100, 2900))
    assert are_best(index.search(x[98:102], 3, "dot"), x, x[98:102], 3, "dot", removed)


def test_one_query_a_tensor_and_the_defaults(client):
    index = client.put("x", X)
    one, many = index.search(torch.tensor(X[7])), index.search(X[7:9].tolist())
    assert (one.rows.shape, one.rows[0], one.scores[0]) == ((10,), 7, pytest.approx(1))
    assert one.rows.tolist() == many.rows[0].tolist()
    assert index.search(X[7], 1, "l2").scores.tolist() == [0]


def test_a_k_beyond_the_rows_gives_those_that_are_left(client):
    index = client.put("x", X[:9], blocks=4)
    index.remove({2})
    index.remove(iter([3, 2]))
    assert are_best(index.search(QUERIES, 10**9), X[:9], QUERIES, 7, "cosine", [2, 3])
    index.remove(range(9))
    hits = index.search(QUERIES)
    assert (hits.rows.shape, hits.scores.shape, hits.exact) == ((3, 0), (3, 0), True)
    assert index.append(X[:1]).tolist() == index.search(X[0]).rows.tolist() == [9]


def test_many_queries_and_vectors_of_zeros(client):
    x, queries = X * (np.arange(len(X)) % 2)[:, None], RNG.normal(size=(1100, 5))
    index = client.put("x", x)
    assert are_best(index.search(queries, 150), x, queries, 150, "cosine")
    assert not index.search(np.zeros(5), 3, "dot").scores.any()


@pytest.mark.parametrize("scheme", ["parity", "replication"])
def test_integers_stay_integers(client, scheme):
    x = RNG.integers(-100, 100, size=(30, 4), dtype="i1")
    index = client.put("x", x[:20], scheme=scheme)
    index.append(x[20:].astype(int))
    assert are_best(index.search(x[:3], 5, "l2"), x, x[:3], 5, "l2")
    np.testing.assert_array_equal(index.compute("identity").values, x)
    with pytest.raises(bacc.InputError, match="holds integers, and the input is float64"):
        index.append(x / 2)
    with pytest.raises(bacc.InputError, match=r"do not fit|would round"):
        index.append([[2**60, 0, 0, 0]])


def test_named_inputs_and_wide_items_grow(client):
    x = {"spot": np.arange(90, 100), "volatility": RNG.uniform(size=(10, 300_000))}
    data = client.put("x", {name: own[:5] for name, own in x.items()}, blocks=3)
    data.append({name: own[5:] for name, own in x.items()})
    for name, values in data.compute("identity").values.items():
        np.testing.assert_allclose(values, x[name], atol=1e-12)


def test_an_approximate_dataset_can_lose_rows_but_not_gain_any(client):
    data = client.put("x", X, scheme="berrut")
    data.remove(5)
    assert np.flatnonzero(data.compute("tanh").missing).tolist() == [5]
    with pytest.raises(bacc.InputError, match="cannot grow"):
        data.append(X)
    with pytest.raises(bacc.InputError, match="only coded shares"):
        data.search(QUERIES)


def test_an_operator_has_zeros_for_removed_rows_and_refuses_a_later_edit(client):
    data = client.put("x", X)
    data.remove([0])
    operator = data.as_operator()
    np.testing.assert_allclose(operator @ X[0], [0, *X[1:] @ X[0]], atol=1e-4)
    data.append(X[:1])
    with pytest.raises(bacc.InputError, match="has been edited"):
        operator @ X[0]


def test_queries_see_whole_appends_and_are_not_starved_by_them(client):
    index = client.put("x", np.ones((5, 2)), blocks=4)

    def query():
        while not appends.done():
            rows = index.search([1, 1], 10**6).rows
            values = index.compute("identity").values
            assert len(rows) % 5 == len(values) % 5 == 0
            np.testing.assert_allclose(values[:, 0], np.arange(len(values)) // 5 + 1)
            seen.add(len(rows))

    with ThreadPoolExecutor() as pool:
        seen = set()
        appends = pool.submit(lambda: [index.append(np.full((5, 2), n)) for n in range(2, 22)])
        pool.submit(query).result()
    assert (len(appends.result()), len(seen) > 2) == (20, True)


def test_healthy_workers_send_only_their_best_and_an_append_only_itself(cluster, client):
    def moved(direction):
        name = "bacc_transferred_bytes_total"
        return metric(cluster.metrics_url, name, direction=direction, peer="worker")

    x = RNG.normal(size=(60_000, 8))
    index, sizes = client.put("x", x, blocks=4), []
    for _ in range(8):  # on a busy machine, a worker may be late now and then
        before = moved("received")
        index.search(x[:16])
        sizes.append(moved("received") - before)
    before = moved("sent") + moved("received")
    index.append(x[:10])
    assert min(sizes) < 20_000
    assert moved("sent") + moved("received") - before < 50_000


@pytest.mark.parametrize(
    ("act", "cause"),
    [
        (lambda d: d.search(np.ones(4)), r"vectors of 5 values, and the queries have shape \(4,\)"),
        (lambda d: d.search([[1] * 5, [np.nan] * 5]), "query 1 holds NaN"),
        (lambda d: d.search([[1] * 5, [0] * 5]), "query 1 is all zeros"),
        (lambda d: d.search(np.ones((2, 2, 5))), "a vector or a matrix"),
        (lambda d: d.search(["a"] * 5), "real numbers"),
        (lambda d: d.search(np.ones((0, 5))), "empty"),
        (lambda d: d.search([[1] * 5, [1e200] * 5], metric="l2"), "of query 1 overflow float64"),
        (lambda d: d.search(X, 0), "k must be a whole number"),
        (lambda d: d.search(X, metric="euclid"), "choose one of cosine, dot, l2"),
        (lambda d: d.search(X, rows=[203]), "has rows 0 to 202, and no 203"),
        (lambda d: d.search(X, rows=X[1:, 0] > 0), "the mask has 202 entries"),
        (lambda d: d.search(X, rows=[0.5]), "must be integers"),
        (lambda d: d.search(X, deadline=-1), "deadline must be a positive number"),
        (lambda d: d.append(X[0]), r"pass a single item as \[item\]"),
        (lambda d: d.append(X[:, :4]), r"shape \(5,\), and those of the input \(4,\)"),
        (lambda d: d.append([[1] * 5, [np.inf] * 5]), "item 1 of the input holds infinity"),
        (lambda d: d.append([[1e300] * 5]), "do not fit the dataset's type, float32"),
        (lambda d: d.append({"a": X}), "one array"),
        (lambda d: d.remove([0, 203]), "has rows 0 to 202, and no 203"),
        (lambda d: d.remove([0, -1]), "and no -1"),
        (lambda d: d.remove([0.5]), "must be integers"),
        (lambda d: d.remove(X[:, 0] > 0), "flatnonzero"),
    ],
)
def test_mistakes_are_named_and_change_nothing(client, act, cause):
    index = client.put("x", X)
    with pytest.raises(bacc.InputError, match=cause):
        act(index)
    assert are_best(index.search(QUERIES, 300), X, QUERIES, 300, "cosine")


def test_what_is_no_matrix_or_is_transposed_or_deleted_says_so(client):
    with pytest.raises(bacc.InputError, match="not a matrix"):
        client.put("x", X[:, 0]).search([1.0])
    data = client.put("x", X, transpose=True)
    for edit in lambda: data.append(X), lambda: data.remove(0):
        with pytest.raises(bacc.InputError, match="transpose=True"):
            edit()
    data.delete()
    for act in data.append, data.search:
        with pytest.raises(bacc.UnknownFunctionError, match="unknown dataset 'x'"):
            act(X)


def test_other_clients_search_with_one_unary_call(client):
    client.put("x", np.eye(3))
    request = ComputeUnaryRequest(
        dataset={"name": "x"},
        search={"k": 2, "metric": "dot"},
        input={"shape": [1, 3], "values": [1, 3, 2]},
    )
    answer = run_blocking(client._session.ask("ComputeUnary", request.SerializeToString()))
    outputs = {own.name: [*own.values] for own in ComputeUnaryResponse.FromString(answer).outputs}
    assert outputs == {"rows": [1, 2], "scores": [3, 2]}
    request.rows.MergeFrom(type(request.rows)(datatype="INT64", values=[0]))
    answer = ComputeUnaryResponse.FromString(
        run_blocking(client._session.ask("ComputeUnary", request.SerializeToString()))
    )
    assert [[*own.values] for own in answer.outputs] == [[0], [1]]


def test_the_async_client_mirrors_it(cluster):
    async def main():
        async with bacc.AsyncClient(cluster.address) as client:
            index = await client.put("x", X[:100])
            rows = await index.append(X[100:])
            await index.remove(rows[:50])
            return await index.search(QUERIES, 5, "l2", rows=range(50, 203), deadline=30)

    assert are_best(asyncio.run(main()), X, QUERIES, 5, "l2", [*range(50), *range(100, 150)])
