import asyncio

import pytest

pytestmark = pytest.mark.clients


def request_for(model, binary):
    from kserve import InferInput, InferRequest
    from kserve.utils.numpy_codec import from_np_dtype

    given = InferInput(model.input, list(model.x.shape), from_np_dtype(model.x.dtype))
    given.set_data_from_numpy(model.x, binary_data=binary)
    parameters = {"deadline": "120.5", "binary_data_output": binary}
    return InferRequest(model.name, [given], request_id="7", parameters=parameters)


@pytest.mark.parametrize("binary", [False, True])
def test_rest_while_two_workers_are_frozen(master, model, check, binary, two_frozen, monkeypatch):
    from kserve import InferenceRESTClient, RESTConfig

    async def ask():
        client = InferenceRESTClient(RESTConfig(protocol="v2"))
        url, headers = (
            f"http://127.0.0.1:{master.http_port}",
            {"authorization": f"Bearer {master.token}"},
        )
        try:
            assert await client.is_server_live(url) is True
            assert await client.is_server_ready(url) is True
            assert await client.is_model_ready(url, model.name)
            assert not await client.is_model_ready(url, "no")
            return await client.infer(url, request_for(model, binary), model.name, headers)
        finally:
            await client.close()

    monkeypatch.setenv("no_proxy", "127.0.0.1")
    response = asyncio.run(ask())
    check(lambda name: response.get_output_by_name(name).as_numpy())
    assert (response.id, response.parameters["error_estimate"]) == ("7", 0)


@pytest.mark.parametrize("binary", [False, True])
def test_grpc_while_two_workers_are_frozen(master, model, check, binary, two_frozen):
    from kserve import InferenceGRPCClient

    async def ask():
        headers = [("authorization", f"Bearer {master.token}")]
        async with InferenceGRPCClient(master.address) as client:
            assert await client.is_server_live()
            assert await client.is_server_ready()
            assert await client.is_model_ready(model.name)
            return await client.infer(request_for(model, binary), headers=headers)

    response = asyncio.run(ask())
    check(lambda name: response.get_output_by_name(name).as_numpy())
    assert float(response.parameters["error_estimate"].string_param) == 0
