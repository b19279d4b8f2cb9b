import importlib
from types import SimpleNamespace

import numpy as np
import pytest

pytestmark = pytest.mark.clients


@pytest.fixture(params=["grpc", "http"])
def triton(request, master):
    from tritonclient.utils import np_to_triton_dtype

    api = importlib.import_module(f"tritonclient.{request.param}")
    is_grpc = request.param == "grpc"
    client = api.InferenceServerClient(f"127.0.0.1:{master.port if is_grpc else master.http_port}")
    headers = {"authorization": f"Bearer {master.token}"}

    def infer(model, name, x, form=None, **more):
        given = api.InferInput(name, x.shape, np_to_triton_dtype(x.dtype))
        given.set_data_from_numpy(x, **form or {})
        return client.infer(model, [given], headers=dict(headers), **more)

    yield SimpleNamespace(api=api, client=client, headers=headers, infer=infer, is_grpc=is_grpc)
    client.close()


def test_health_and_metadata(triton, models):
    client, as_json = triton.client, {"as_json": True} if triton.is_grpc else {}
    assert client.is_server_live()
    assert client.is_server_ready()
    assert client.is_model_ready("magika", "1")
    assert not client.is_model_ready("no")
    assert client.get_server_metadata(triton.headers, **as_json)["name"] == "bacc"
    [x] = client.get_model_metadata("magika", headers=triton.headers, **as_json)["inputs"]
    assert (x["name"], x["datatype"], [*map(int, x["shape"])]) == ("bytes", "INT32", [-1, 2048])


def test_results_while_two_workers_are_frozen(triton, model, check, two_frozen):
    check(triton.infer(model.name, model.input, model.x).as_numpy)


def test_the_other_forms_of_a_request(triton, model, check):
    def infer(**more):
        return triton.infer(model.name, model.input, model.x, **more).as_numpy

    for algorithm in "gzip", "deflate":
        if triton.is_grpc:
            check(infer(compression_algorithm=algorithm))
        else:
            sides = "request_compression_algorithm", "response_compression_algorithm"
            check(infer(**dict.fromkeys(sides, algorithm)))
    form = {} if triton.is_grpc else {"binary_data": False}
    outputs = [triton.api.InferRequestedOutput(name, **form) for name in model.outputs]
    check(infer(form=form, outputs=outputs, model_version="1", priority=1, timeout=60 * 10**6))


def test_options_and_the_estimate(triton):
    x, options = np.linspace(0, 1, 500), {"scheme": "berrut", "blocks": 3, "deadline": 30.5}
    result = triton.infer("sin", "input", x, parameters=options, request_id="7")
    response = result.get_response()
    if triton.is_grpc:
        identity, estimate = response.id, response.parameters["error_estimate"].double_param
    else:
        identity, estimate = response["id"], response["parameters"]["error_estimate"]
    assert (identity, 0 < estimate < 0.05) == ("7", True)
    np.testing.assert_allclose(result.as_numpy("output"), np.sin(x), atol=0.05)


def test_errors_say_why(triton):
    with pytest.raises(triton.api.InferenceServerException, match=r"the model takes \[13\]"):
        triton.infer("forest", "X", np.ones((2, 3), "f4"))
    with pytest.raises(triton.api.InferenceServerException, match="token"):
        triton.client.get_server_metadata()


def test_the_configuration_and_the_index(triton):
    client, as_json = triton.client, {"as_json": True} if triton.is_grpc else {}
    config = client.get_model_config("magika", headers=triton.headers, **as_json)
    [x] = config.get("config", config)["input"]
    assert (x["name"], x["data_type"], [*map(int, x["dims"])]) == ("bytes", "TYPE_INT32", [2048])
    index = client.get_model_repository_index(headers=triton.headers, **as_json)
    assert "magika" in [model["name"] for model in (index["models"] if triton.is_grpc else index)]


def test_text(triton):
    texts = np.array(["größer".encode(), b""], object)
    assert [*triton.infer("identity", "TEXT", texts).as_numpy("output")] == [*texts]
