import asyncio
import contextlib
import socket
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest
import torch

import bacc
from bacc_common.codes.schemes import SCHEMES
from tests.support.waiting import eventually

X = np.linspace(0.1, 1, 60).reshape(20, 3)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("shape", [(1,), (203, 2, 3), (41, 50_000)])
def test_the_cluster_gives_what_simulate_gives(client, rng, scheme, shape):
    x = rng.normal(size=shape)
    options = {"scheme": scheme, "blocks": 4} | ({"degree": 1} if scheme == "lagrange" else {})
    result = client.compute("xsinx", x, wait_for=5, **options)
    stragglers = set(range(6)) - set(result.responded)
    expected = bacc.simulate("xsinx", x, workers=6, stragglers=stragglers, **options)
    np.testing.assert_allclose(result.values, expected.values, atol=1e-9)
    np.testing.assert_array_equal(result.exact, expected.exact)
    np.testing.assert_array_equal(result.missing, expected.missing)
    assert result.error_estimate == pytest.approx(expected.error_estimate)


@pytest.mark.slow
def test_512_mib_make_the_round_trip(client):
    x = np.arange(2**27, dtype=np.float32).reshape(2**11, -1)
    result = client.compute(
        "identity", x, scheme="systematic", blocks=4, arrange="none", wait_for=6
    )
    assert np.array_equal(result.values, x)


@pytest.mark.parametrize(
    "x",
    [
        X.astype(">f8"),
        np.asfortranarray(X),
        X[::-2, 1:],
        X.astype("f2"),
        X.astype(np.longdouble),
        X.tolist(),
    ],
)
def test_arrays_of_any_layout(client, x):
    result = client.compute("in_place", x, scheme="uncoded")
    np.testing.assert_array_equal(result.values, 2 * np.asarray(x, float))
    assert result.values.flags.writeable


def test_a_tensor_comes_back_as_a_tensor(client):
    x = torch.tensor(X, dtype=torch.bfloat16)
    torch.testing.assert_close(client.compute("identity", x, scheme="uncoded").values, x.float())


def test_parameters_reach_the_function(client):
    params = {"coefficients": np.array([1, 0, 2.5])}
    result = client.compute("polynomial", X, params=params, scheme="lagrange", degree=2)
    np.testing.assert_allclose(result.values, 1 + 2.5 * X**2)


def test_an_audit_measures_the_error(client):
    result = client.compute("exp", X, wait_for=4, audit=len(X), deadline=20)
    error = np.linalg.norm(result.values - np.exp(X)) / np.linalg.norm(np.exp(X))
    assert result.audited_error == pytest.approx(error)


@pytest.mark.parametrize(
    ("function", "x", "options", "kind", "cause"),
    [
        ("xsinz", X, {}, bacc.UnknownFunctionError, "'xsinz'.*polynomial.*xsinx"),
        (np.sin, X, {}, bacc.InputError, "names its function"),
        ("xsinx", np.zeros((3, 0)), {}, bacc.InputError, "empty"),
        ("xsinx", [1, 2, 3, np.nan], {"scheme": "berrut"}, bacc.InputError, "item 3 .* NaN"),
        ("xsinx", X, {"wait_for": 7}, bacc.InputError, "wait_for is 7, but there are only 6"),
        ("xsinx", X, {"params": {"a": object()}}, bacc.InputError, "parameter 'a'"),
        ("xsinx", X, {"params": {"a": 1}}, bacc.FunctionError, "unexpected keyword"),
        ("raises", X, {}, bacc.FunctionError, "ValueError: the sensor is unplugged"),
        ("shouts", X, {}, bacc.FunctionError, "KeyError: 'é"),
        ("one_number", X, {"scheme": "berrut"}, bacc.FunctionError, r"shape \(\) for 5 items"),
        ("one_short", X, {"scheme": "berrut"}, bacc.FunctionError, r"shape \(4, 3\) for 5 items"),
        ("nothing", X, {}, bacc.FunctionError, "one result for each item"),
        ("one_number", X, {}, bacc.FunctionError, "one result for each item.*split=False"),
        ("one_short", X, {}, bacc.FunctionError, "one result for each item.*split=False"),
        ("labels", X, {"scheme": "berrut"}, bacc.FunctionError, "class labels.*scores"),
        ("gram", X, {}, bacc.FunctionError, "must be matrices"),
        (
            "log",
            np.tile([1e-3, 9.0], 20) * (np.arange(40) % 7 + 0.01) ** 4,
            {"arrange": "none"},
            bacc.FunctionError,
            "systematic",
        ),
    ],
)
def test_bad_jobs_are_named_and_the_cluster_keeps_serving(
    client, function, x, options, kind, cause
):
    with pytest.raises(kind, match=cause):
        client.compute(function, x, **options)
    assert len(client.compute("xsinx", X, wait_for=6).responded) == 6


def test_an_unreachable_master_and_a_bad_address():
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{unused.getsockname()[1]}"
        with bacc.Client(address) as client, pytest.raises(bacc.UnavailableError, match=address):
            client.compute("xsinx", X)
    with pytest.raises(bacc.InputError, match="closed"):
        client.status()
    with pytest.raises(bacc.InputError, match="HOST:PORT"):
        bacc.Client("http://127.0.0.1:1")


def test_threads_share_a_client_and_never_each_others_items(client):
    def job(level):
        return client.compute("identity", np.full(50, float(level)), wait_for=4).values

    with ThreadPoolExecutor(8) as pool:
        for level, values in enumerate(pool.map(job, range(64))):
            np.testing.assert_allclose(values, level)


def test_the_async_client_mirrors_it(cluster, rng):
    large = rng.normal(size=(40, 20_000))

    async def main():
        async with bacc.AsyncClient(cluster.address) as client:
            jobs = (client.compute("sin", x, scheme="uncoded") for x in (X, large))
            for x, result in zip((X, large), await asyncio.gather(*jobs), strict=True):
                np.testing.assert_array_equal(result.values, np.sin(x))
            assert [r async for r in client.stream("sin", X)][-1].stop_reason == "complete"
            for x in X, large:
                with pytest.raises(bacc.UnknownFunctionError):
                    await client.compute("nope", x)
            assert len((await client.status()).workers) == 6

    asyncio.run(main())


def test_cancelling_an_async_job_ends_it_on_the_master(cluster, client, tmp_path):
    gate = tmp_path / "gate"
    gate.touch()

    async def main():
        async with bacc.AsyncClient(cluster.address) as other:
            job = asyncio.create_task(other.compute("gated", X, params={"gate": str(gate)}))
            await asyncio.to_thread(eventually, lambda: client.status().jobs_in_flight == 1)
            job.cancel()
            await asyncio.to_thread(eventually, lambda: client.status().jobs_in_flight == 0)

    try:
        asyncio.run(main())
    finally:
        gate.unlink()
    assert client.status().buffered_bytes == 0


def test_an_async_client_serves_one_event_loop_after_another(cluster):
    client = bacc.AsyncClient(cluster.address)
    for _ in range(3):
        assert asyncio.run(client.compute("square", [3.0], wait_for=6)).values.tolist() == [9]
    asyncio.run(client.close())


def test_uploads_that_are_cancelled_leak_nothing(cluster):
    x = np.zeros((8, 2**19))

    async def cancel_uploads(client, count):
        for number in range(count):
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(client.compute("sin", x), 0.004 + number % 5 / 1000)

    async def main():
        async with bacc.AsyncClient(cluster.address) as client:
            await cancel_uploads(client, 20)
            before = psutil.Process().memory_info().rss
            await cancel_uploads(client, 150)
            await asyncio.sleep(0.2)
            return psutil.Process().memory_info().rss - before

    assert asyncio.run(main()) < 40 * 2**20


def test_a_blocking_stream_outlives_the_event_loop_that_it_began_in(client):
    async def begin():
        results = client.stream("sin", np.linspace(0, 1, 60), scheme="berrut", wait_for=6)
        return next(results), results

    first, rest = asyncio.run(begin())
    assert [first, *rest][-1].stop_reason == "wait_for"
