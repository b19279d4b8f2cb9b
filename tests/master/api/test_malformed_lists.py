"""Lists that a client of another language has laid out, well or badly."""

import grpc
import numpy as np
import pytest

import bacc
from bacc_proto.master_pb2 import ComputeRequest, ComputeUnaryRequest, ComputeUnaryResponse
from bacc_proto.tensor_pb2 import Tensor


def flat(datatype, offsets, data=b"", **more):
    raw = np.array(offsets, "<i8").tobytes() + data
    return Tensor(**{"datatype": datatype, "shape": [len(raw)], "raw_data": raw} | more)


@pytest.fixture(params=["Compute", "ComputeUnary"])
def send(request, cluster):
    def call(tensor):
        kind = ComputeRequest if request.param == "Compute" else ComputeUnaryRequest
        message = kind(function="echo", input=tensor).SerializeToString()
        [response] = channel.unary_stream(f"/bacc.v1.Master/{request.param}")(message, timeout=60)
        return ComputeUnaryResponse.FromString(response)  # the other has the same fields

    with grpc.insecure_channel(cluster.address) as channel:
        yield call


def test_a_well_formed_list_comes_back(send):
    response = send(tensor := flat("TEXT", [24, 27, 28], b"ab\0\0"))
    assert (response.output, response.report.scheme) == (tensor, "auto")


@pytest.mark.parametrize(
    ("tensor", "cause"),
    [
        (flat("TEXT", [], b"abc"), "begins with the offset"),
        (flat("TEXT", [0, 16]), "begins with the offset 0"),
        (flat("TEXT", [-8, 16]), "begins with the offset -8"),
        (flat("TEXT", [12, 16]), "begins with the offset 12"),
        (flat("BYTES", [2**62, 16]), "begins with the offset"),
        (flat("BYTES", [16, 2**62], b"a\0"), "its last offset is"),
        (flat("BYTES", [16, 17], b"a\0"), "its last offset is 17"),
        (flat("BYTES", [24, 2**62, 26], b"a\0"), "fall at item 1"),
        (flat("BYTES", [24, -1, 26], b"a\0"), "fall at item 0"),
        (flat("TEXT", [16, 18], b"a\0", shape=[2, 9]), "their number as its shape"),
        (flat("TEXT", [16, 18], b"a\0", shape=[19]), "holds 18 bytes"),
        (flat("TEXT", [16, 18], b"\xff\0"), "TEXT has a malformed item"),
        (flat("VALUES", [16, 18], b"\xff\0"), "VALUES has a malformed item"),
        (flat("FRAME", [16, 18], b"a\0"), "has 1 parts"),
        (flat("FRAME", [24, 26, 28], b"a\0b\0"), "begins with the offset"),
    ],
)
def test_a_malformed_list_is_refused_with_the_reason(send, tensor, cause):
    with pytest.raises(grpc.RpcError, match=cause) as refusal:
        send(tensor)
    assert refusal.value.code() == grpc.StatusCode.INVALID_ARGUMENT


def test_a_huge_list_is_refused_before_it_is_sent(send):
    with pytest.raises(grpc.RpcError, match="max_job_bytes"):
        send(Tensor(datatype="TEXT", shape=[2**50]))


def test_lists_count_against_the_limits():
    limits, long = {"max_job_bytes": 2**22, "max_reply_bytes": 2**22}, lambda x: [x[0] * 2**23]
    with (
        bacc.LocalCluster(1, functions={"long": long}, limits=limits) as cluster,
        bacc.Client(cluster.address) as client,
    ):
        with pytest.raises(bacc.LimitError, match="max_job_bytes"):
            client.compute("long", [""] * 2**19)
        with pytest.raises(bacc.LimitError, match="max_reply_bytes"):
            client.compute("long", ["x"])
