import json

import grpc
import numpy as np
import pytest
from google.protobuf import descriptor_pool
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import (
    ProtoReflectionDescriptorDatabase,
)

from bacc_common.transport.access import Access
from bacc_proto import master_pb2
from bacc_proto.inference_pb2 import InferParameter
from tests.support.serving import rpc
from tests.support.waiting import eventually, metric

ONE = {"name": "input", "datatype": "FP64", "shape": [1], "contents": {"fp64_contents": [3]}}
BARE = {**ONE, "contents": None}


def test_health_and_metadata(master):
    assert rpc(master, "ServerLive").live
    assert rpc(master, "ServerReady").ready
    assert rpc(master, "ModelReady", {"name": "sin"}).ready
    assert not rpc(master, "ModelReady", {"name": "no"}).ready
    assert rpc(master, "ServerMetadata").name == "bacc"
    [x] = rpc(master, "ModelMetadata", {"name": "classify"}).inputs
    assert (x.name, x.datatype, x.shape) == ("x", "FP32", [-1, 4])


def test_a_worker_cannot_declare_nonsense(master):
    x = {"name": "x", "datatype": "FP33", "shape": [-1]}
    signatures = {"f": master_pb2.Signature(inputs=[x], outputs=[x])}
    heartbeat = master_pb2.HeartbeatRequest(name="w", port=master.port, signatures=signatures)
    with (
        grpc.insecure_channel(master.address, [("grpc.enable_http_proxy", 0)]) as channel,
        pytest.raises(grpc.RpcError, match="FP33"),
    ):
        channel.unary_unary("/bacc.v1.Master/Heartbeat")(
            heartbeat.SerializeToString(), metadata=Access().metadata
        )


def test_reflection_knows_the_protocols_name(master):
    with grpc.insecure_channel(master.address, [("grpc.enable_http_proxy", 0)]) as channel:
        database = ProtoReflectionDescriptorDatabase(channel)
        pool = descriptor_pool.DescriptorPool(database)
        found = {name: pool.FindServiceByName(name) for name in database.get_services()}
    assert "ModelInfer" in found["inference.GRPCInferenceService"].methods_by_name


@pytest.mark.parametrize(
    ("datatype", "field", "dtype"),
    [
        ("BOOL", "bool_contents", "?"),
        ("INT16", "int_contents", "i2"),
        ("INT64", "int64_contents", "i8"),
        ("UINT32", "uint_contents", "u4"),
        ("UINT64", "uint64_contents", "u8"),
        ("FP32", "fp32_contents", "f4"),
    ],
)
def test_typed_and_raw_contents(master, datatype, field, dtype):
    x = np.arange(5000).astype(dtype)
    bare = {"name": "input", "datatype": datatype, "shape": [100, 50]}
    for given in (
        {"inputs": [{**bare, "contents": {field: x.tolist()}}]},
        {"inputs": [bare], "raw_input_contents": [x.tobytes()]},
    ):
        response = rpc(master, "ModelInfer", {"model_name": "identity", "id": "7", **given})
        [output] = response.outputs
        assert (response.id, output.datatype, output.shape) == ("7", datatype, [100, 50])
        assert response.raw_output_contents == [x.tobytes()]
        assert response.parameters["stop_reason"].string_param == "complete"


@pytest.mark.parametrize(
    ("given", "code", "why"),
    [
        (b"\xff\xff", "INVALID_ARGUMENT", "not a valid ModelInferRequest"),
        ({"model_name": "no"}, "NOT_FOUND", "the workers have"),
        ({"model_name": "raises"}, "FAILED_PRECONDITION", "unplugged"),
        ({"inputs": [BARE]}, "INVALID_ARGUMENT", "0 in fp64_contents"),
        ({"inputs": [{**ONE, "datatype": "FP16"}]}, "INVALID_ARGUMENT", "needs raw_input"),
        ({"inputs": [{**ONE, "shape": [2**40]}]}, "RESOURCE_EXHAUSTED", "max_job_bytes"),
        ({"raw_input_contents": [bytes(8)]}, "INVALID_ARGUMENT", "an entry for each input"),
        ({"inputs": [BARE], "raw_input_contents": [b"1"]}, "INVALID_ARGUMENT", "takes 8 bytes"),
        (
            {"parameters": {"deadline": InferParameter(double_param=-1)}},
            "INVALID_ARGUMENT",
            "deadline must",
        ),
    ],
)
def test_errors(master, given, code, why):
    if isinstance(given, dict):
        given = {"model_name": "sin", "inputs": [ONE], **given}
    with pytest.raises(grpc.RpcError) as caught:
        rpc(master, "ModelInfer", given)
    assert caught.value.code().name == code
    assert why in caught.value.details()


def test_a_callers_time_out_cancels_the_job(master, gate):
    def cancelled():
        return metric(master.metrics_url, "bacc_jobs_total", function="gated", outcome="cancelled")

    before, params = cancelled(), InferParameter(string_param=json.dumps({"gate": str(gate)}))
    request = {"model_name": "gated", "inputs": [ONE], "parameters": {"params": params}}
    with pytest.raises(grpc.RpcError, match="DEADLINE_EXCEEDED"):
        rpc(master, "ModelInfer", request, timeout=1)
    eventually(lambda: cancelled() == before + 1)
    assert metric(master.metrics_url, "bacc_buffered_bytes") == 0
