import os
import socket
import subprocess
import sys

import grpc
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection_pb2
from prometheus_client import CollectorRegistry

import bacc
from bacc_common.service.exporter import export_metrics
from bacc_proto import master_pb2, worker_pb2
from tests.support.commands import Services, bacc_command, failure
from tests.support.waiting import fetch, metric

TOKEN = "correct-horse"
NO_PROXY = [("grpc.enable_http_proxy", 0)]


@pytest.fixture(scope="module")
def guarded(tmp_path_factory):
    folder = tmp_path_factory.mktemp("guarded")
    (folder / "token").write_text(f"{TOKEN}\r\n")
    with Services(folder) as services:
        master = services.master("--token-file", folder / "token")
        [worker] = services.workers(1, master, env={"BACC_TOKEN": TOKEN})
        yield master, worker


@pytest.mark.parametrize("header", [None, "Bearer wrong", f"Bearer {TOKEN}x", TOKEN])
def test_every_rpc_but_health_needs_the_token(guarded, header):
    metadata = [("authorization", header)] if header else []
    for process, file in zip(guarded, (master_pb2, worker_pb2), strict=True):
        services = [
            s for f in (file, reflection_pb2) for s in f.DESCRIPTOR.services_by_name.values()
        ]
        methods = [f"/{s.full_name}/{method.name}" for s in services for method in s.methods]
        assert len(methods) >= 3
        with grpc.insecure_channel(f"127.0.0.1:{process.port}", NO_PROXY) as channel:
            for method in methods:
                with pytest.raises(grpc.RpcError) as caught:
                    list(channel.stream_stream(method)(iter([b""]), 10, metadata))
                assert caught.value.code() == grpc.StatusCode.UNAUTHENTICATED, method
            health = health_pb2_grpc.HealthStub(channel).Check(
                health_pb2.HealthCheckRequest(service="ready")
            )
            assert health.status == health.SERVING


def test_the_token_admits_and_is_never_logged(guarded, monkeypatch):
    master, worker = guarded
    with bacc.Client(master.address, token="wrong") as client, pytest.raises(bacc.AccessError):
        client.compute("square", [3.0])
    monkeypatch.setenv("BACC_TOKEN", TOKEN)
    with bacc.Client(master.address) as client:
        assert client.compute("square", [3.0]).values.tolist() == [9]
    assert (
        TOKEN
        not in master.log.read_text()
        + worker.log.read_text()
        + bacc_command("master", "--help").stdout
    )


def test_a_worker_with_the_wrong_token_gives_up(guarded):
    done = bacc_command("worker", "--master", guarded[0].address, "--token", "wrong")
    assert done.returncode == 1
    assert "the master refused this worker: the token" in done.stderr.splitlines()[-1]


@pytest.mark.parametrize("service", ["master", "worker"])
def test_an_open_address_needs_a_token_or_consent(service):
    assert "--insecure" in failure(service, "--host", "0.0.0.0")


@pytest.mark.parametrize("flag", ["--port", "--metrics-port"])
def test_a_port_in_use_is_named(guarded, flag):
    line = failure("master", "--port", 0, flag, guarded[0].port)
    assert f"cannot listen on {guarded[0].address}: Address already in use" in line
    assert flag in line


def certificate(folder, name, signer=None, key="ec -pkeyopt ec_paramgen_curve:P-256"):
    command = ["openssl", "req", "-x509", "-newkey", *key.split()]
    command += ["-nodes", "-subj", f"/CN={name}", "-keyout", f"{name}.key", "-out", f"{name}.pem"]
    if signer:
        command += ["-CA", f"{signer}.pem", "-CAkey", f"{signer}.key"]
        command += ["-addext", "subjectAltName=DNS:bacc", "-addext", "basicConstraints=CA:FALSE"]
    subprocess.run(command, cwd=folder, check=True, capture_output=True)
    return {"cert": folder / f"{name}.pem", "key": folder / f"{name}.key"}


@pytest.mark.parametrize("mutual", [False, True])
def test_tls(tmp_path, mutual):
    ca, other_ca = (certificate(tmp_path, name)["cert"] for name in ("ca", "other"))
    node, stranger = certificate(tmp_path, "node", "ca"), certificate(tmp_path, "stranger", "other")
    trust = {"ca": ca, "server_name": "bacc"}
    env = {f"BACC_TLS_{k.upper()}": str(v) for k, v in (trust | node | {"mutual": mutual}).items()}
    with Services(tmp_path) as services:
        master = services.master(env=env)
        services.workers(1, master, env=env)

        def works(tls):
            with bacc.Client(master.address, tls=tls) as client:
                try:
                    return client.compute("square", [3.0]).values.tolist() == [9]
                except bacc.UnavailableError:
                    return False

        assert works(bacc.Tls(**trust, **node))
        assert works(bacc.Tls(**trust)) == (not mutual)
        assert works(bacc.Tls(**trust, **stranger)) == (not mutual)
        assert not works(bacc.Tls(ca=other_ca, server_name="bacc", **node))
        assert not works(None)
        probe = [sys.executable, "-m", "bacc_common.wire.probe", "ready"]
        assert (
            subprocess.run(probe, env=os.environ | env | {"BACC_PORT": str(master.port)}).returncode
            == 0
        )
    with pytest.raises(bacc.InputError, match="cannot use the TLS certificate"):
        bacc.Tls(cert=node["cert"], key=stranger["key"])


@pytest.mark.parametrize("key", ["ed25519", "ec -pkeyopt ec_paramgen_curve:P-521"])
def test_a_key_that_grpc_cannot_use_is_refused(tmp_path, key):
    with pytest.raises(bacc.InputError, match="RSA, P-256 or P-384"):
        bacc.Tls(**certificate(tmp_path, "node", key=key))


@pytest.mark.parametrize("key", ["rsa:2048", "ec -pkeyopt ec_paramgen_curve:P-384"])
def test_the_probe_finds_the_name_in_the_certificate_or_says_what_failed(tmp_path, key):
    files = {"ca": certificate(tmp_path, "ca")["cert"]} | certificate(tmp_path, "node", "ca", key)
    env = os.environ | {f"BACC_TLS_{name.upper()}": str(file) for name, file in files.items()}
    probe = [sys.executable, "-m", "bacc_common.wire.probe", "ready"]
    with Services(tmp_path) as services:
        env["BACC_PORT"] = str(services.master(env=env).port)
        assert subprocess.run(probe, env=env).returncode == 0
    failed = subprocess.run(probe, env=env, capture_output=True, text=True)
    assert (failed.returncode, "Connection refused" in failed.stderr) == (1, True)


@pytest.mark.skipif(not socket.has_dualstack_ipv6(), reason="needs IPv6")
def test_a_cluster_on_ipv6(tmp_path):
    with Services(tmp_path) as services:
        master = services.master("--host", "[::1]")
        master.address = f"[::1]:{master.port}"
        services.workers(1, master, "--host", "::1")
        with bacc.Client(master.address) as client:
            assert client.compute("square", [3.0]).values.tolist() == [9]
            assert metric(client.status().workers[0].metrics_url, "bacc_worker_tasks_total") == 1


@pytest.mark.skipif(not socket.has_dualstack_ipv6(), reason="needs IPv6")
def test_metrics_on_any_address_include_ipv6_and_ask_no_dns(monkeypatch):
    monkeypatch.setattr(socket, "gethostbyaddr", pytest.fail)
    port = export_metrics("0.0.0.0", 0, CollectorRegistry())
    assert [fetch(f"http://{host}:{port}/metrics") for host in ("127.0.0.1", "[::1]")] == ["", ""]
