"""The HTTP port's access, limits, start and stop."""

import json
import ssl
import subprocess
import sys
from contextlib import ExitStack

import grpc
import pytest

from tests.common.transport.test_access import certificate
from tests.support.commands import Services, failure
from tests.support.serving import answer_on, ask, infer, rpc, serving_master, tensor, unfinished
from tests.support.waiting import eventually, metric


def test_all_but_health_needs_the_token(tmp_path):
    with Services(tmp_path) as services:
        master = serving_master(services, env={"BACC_TOKEN": "horse"})
        for path in "health/live", "health/ready", "models/sin/ready":
            assert "error" not in ask(master, f"/v2/{path}").json
        for path, body in ("/v2", None), ("/v2/models/sin", None), ("/v2/models/sin/infer", {}):
            for header in "", "horse", "Bearer horses", "Bearer hörse":
                assert ask(master, path, body, {"Authorization": header}).status == 401
            assert ask(master, path, body, {"Authorization": "Bearer horse"}).status in (200, 503)
        for method in "ServerLive", "ServerReady", "ModelReady":
            rpc(master, method)
        for method in "ServerMetadata", "ModelMetadata", "ModelInfer":
            with pytest.raises(grpc.RpcError, match="UNAUTHENTICATED"):
                rpc(master, method)
        assert rpc(master, "ServerMetadata", metadata=[("authorization", "Bearer horse")]).name


@pytest.mark.parametrize("mutual", [False, True])
def test_tls(tmp_path, mutual):
    ca = certificate(tmp_path, "ca")["cert"]
    node, stranger = certificate(tmp_path, "node", "ca"), certificate(tmp_path, "stranger")
    env = {
        f"BACC_TLS_{k.upper()}": str(v) for k, v in (node | {"ca": ca, "mutual": mutual}).items()
    }

    def works(own=None, secure=True):
        tls = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        tls.load_verify_locations(ca)
        tls.check_hostname = False
        if own:
            tls.load_cert_chain(own["cert"], own["key"])
        try:
            return ask(master, "/v2", tls=secure and tls).status == 200
        except OSError:
            return False

    with Services(tmp_path) as services:
        master = serving_master(services, env=env)
        assert works(node)
        assert works() == works(stranger) == (not mutual)
        assert not works(secure=False)


def test_stalled_bodies_a_full_master_and_the_drain(tmp_path, functions, gate):
    def jobs():
        return metric(master.metrics_url, "bacc_jobs_in_flight")

    with Services(tmp_path) as services:
        limits = "--max-jobs", 1, "--stall-timeout", 0.5, "--drain-timeout", 60
        master = serving_master(services, *limits)
        services.workers(1, master, "--function", functions, "--function-version", "v7")
        for version, status in ("v7", 200), ("1", 404):
            assert ask(master, f"/v2/models/gated/versions/{version}").status == status
        with unfinished(master, "sin", b"{", 99) as connection:
            answer = answer_on(connection)
        assert (answer.status, "stall_timeout" in answer.json["error"]) == (504, True)

        unread = {"inputs": [tensor([3])], "parameters": {"binary_data_output": True}}
        body = json.dumps(unread).encode()
        with unfinished(master, "widen", body, len(body)) as connection:
            assert connection.recv(12) == b"HTTP/1.1 200"
            eventually(lambda: not jobs())

        request = {"inputs": [tensor([3])], "parameters": {"params": {"gate": str(gate)}}}
        body = json.dumps(request).encode()
        with unfinished(master, "gated", body, len(body)) as connection:
            eventually(jobs)
            answer = infer(master, "sin", tensor([3]))
            assert (answer.status, "max_jobs" in answer.json["error"]) == (429, True)
            master.terminate()
            eventually(lambda: ask(master, "/v2/health/ready")[:2] == (503, {"ready": False}))
            assert not rpc(master, "ServerReady").ready
            assert ask(master, "/v2/health/live").status == 200
            assert infer(master, "sin", tensor([3])).status == 503
            gate.unlink()
            assert answer_on(connection).output()["data"] == [3]
        assert master.wait(30) == 0
        assert "Traceback" not in master.log.read_text()


def test_the_limits_on_merged_requests_and_on_a_grpc_message(tmp_path, functions, gate):
    size = 32 * 3 * 224 * 224 * 4
    images = {"name": "input", "datatype": "FP32", "shape": [32, size // 128]}
    large = {"model_name": "identity", "inputs": [images], "raw_input_contents": [bytes(size)]}
    request = {"inputs": [tensor([3])], "parameters": {"params": {"gate": str(gate)}}}
    body = json.dumps(request).encode()
    with Services(tmp_path) as services, ExitStack() as stack:
        master = serving_master(services, "--max-jobs=2", "--max-message-bytes=32MiB")
        services.workers(1, master, "--function", functions, "--max-batch=32")
        assert rpc(master, "ModelInfer", large).raw_output_contents == [bytes(size)]
        waiting = [stack.enter_context(unfinished(master, "gated", body, len(body))) for _ in "ab"]
        eventually(lambda: metric(master.metrics_url, "bacc_jobs_in_flight") == 2)
        assert "max_jobs = 2" in ask(master, "/v2/models/gated/infer", body).json["error"]
        gate.unlink()
        assert [answer_on(connection).status for connection in waiting] == [200, 200]


def test_a_port_in_use_is_named(master):
    line = failure("master", "--port", 0, "--http-port", master.http_port)
    assert "Address already in use; choose another --host or --http-port" in line


def test_the_extra_is_named():
    program = "import sys; sys.modules['httptools'] = None; from bacc._cli.app import main; main()"
    command = [sys.executable, "-c", program, "master", "--port", "0", "--http-port", "0"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=60)
    [line] = done.stderr.splitlines()
    assert "install bacc with its `serve` extra" in line
