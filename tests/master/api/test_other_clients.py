"""The API as somebody without the Python package sees it."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

BUF = Path(sys.executable).with_name("buf")
GENERATED_CLIENT = """
import array, sys, grpc
from bacc_proto import master_pb2 as pb, master_pb2_grpc, tensor_pb2

x = array.array("d", range(400_000)).tobytes()
head = pb.ComputeRequest(
    function="square",
    options=pb.Options(scheme="systematic", wait_for=6),
    input=tensor_pb2.Tensor(datatype="FP64", shape=[400_000]),
)
chunks = [pb.ComputeRequest(chunk=x[at : at + 99_999]) for at in range(0, len(x), 99_999)]
channel = grpc.insecure_channel(sys.argv[1], [("grpc.enable_http_proxy", 0)])
stub = master_pb2_grpc.MasterStub(channel)
first, *rest = stub.Compute(iter([head, *chunks]))
values = array.array("d", b"".join(message.chunk for message in rest))
assert "bacc" not in sys.modules and "bacc_common" not in sys.modules
print(pb.__file__, list(first.output.shape), values[3], values[-1] ** 0.5)
"""


def test_a_client_generated_from_the_proto_files(cluster, tmp_path):
    protos = [str(file.relative_to("proto")) for file in Path("proto").rglob("*.proto")]
    outputs = [f"--python_out={tmp_path}", f"--grpc_python_out={tmp_path}"]
    subprocess.run(
        [sys.executable, "-m", "grpc_tools.protoc", "-Iproto", *outputs, *protos], check=True
    )
    (tmp_path / "bacc_proto/__init__.py").touch()
    (tmp_path / "client.py").write_text(GENERATED_CLIENT)
    output = subprocess.check_output(
        [sys.executable, tmp_path / "client.py", cluster.address], text=True
    )
    assert output == f"{tmp_path}/bacc_proto/master_pb2.py [400000] 9.0 399999.0\n"


def curl(cluster, method, request):
    url = f"http://{cluster.address}/bacc.v1.Master/{method}"
    flags = ["--protocol", "grpc", "--http2-prior-knowledge", "--data", json.dumps(request)]
    return subprocess.run([BUF, "curl", *flags, url], capture_output=True, text=True)


def test_buf_curl_with_json_and_reflection(cluster):
    options = {"scheme": "uncoded", "deadline": "20s", "params": {"coefficients": [1, 0, 2]}}
    request = {"function": "polynomial", "input": {"values": [1, 2, 3]}, "options": options}
    response = json.loads(curl(cluster, "ComputeUnary", request).stdout)
    assert response["output"]["values"] == [3, 9, 19]
    assert response["report"]["stopReason"] == "STOP_REASON_COMPLETE"


@pytest.mark.parametrize(
    ("request_", "code"),
    [
        ({"function": "nope", "input": {"values": [1]}}, "not_found"),
        ({"function": "sin"}, "invalid_argument"),
        ({"function": "sin", "input": {}}, "invalid_argument"),
        ({"function": "sin", "input": {"datatype": "FP32", "shape": [4]}}, "invalid_argument"),
        (
            {"function": "sin", "input": {"values": [1]}, "options": {"blocks": -1}},
            "invalid_argument",
        ),
        ({"function": "raises", "input": {"values": [1]}}, "failed_precondition"),
    ],
)
def test_errors_have_the_fitting_status(cluster, request_, code):
    assert json.loads(curl(cluster, "ComputeUnary", request_).stderr)["code"] == code


def test_a_job_is_exact_unless_it_asks_for_coding(cluster):
    def report_and_values(**options):
        request = {"function": "square", "input": {"values": [*range(9)]}, "options": options}
        response = json.loads(curl(cluster, "ComputeUnary", request).stdout)
        return response["report"]["scheme"], response["output"]["values"]

    assert report_and_values() == ("auto", [n * n for n in range(9)])
    assert report_and_values(wait_for=5)[0] == "berrut"


def test_a_list_of_results_comes_only_to_a_client_that_reads_lists(cluster):
    request = {"function": "boxes", "input": {"values": [1, 5, 2, 5], "shape": [2, 2]}}
    assert "set with_lists" in json.loads(curl(cluster, "ComputeUnary", request).stderr)["message"]
    response = json.loads(curl(cluster, "ComputeUnary", request | {"with_lists": True}).stdout)
    assert response["output"]["datatype"] == "VALUES"
    request["input"]["values"][2] = 1
    assert json.loads(curl(cluster, "ComputeUnary", request).stdout)["output"]["values"] == [5] * 8
