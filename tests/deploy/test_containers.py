"""The Compose project in real containers, as one story: each test leaves it whole for the next."""

import json
import os
import re
import subprocess
import sys
import threading
import time
from contextlib import contextmanager, suppress
from pathlib import Path
from urllib.parse import urlencode

import numpy as np
import pytest
from onnx import helper

import bacc
from benchmarks.real_work.containers import docker as run_docker
from benchmarks.services import free_port
from tests.support import manual, onnx_models
from tests.support.dashboard import QUERIES
from tests.support.postgres import PASSWORD, Postgres
from tests.support.waiting import eventually, fetch

pytestmark = [pytest.mark.containers, pytest.mark.timeout(1500)]

PROJECT = f"bacc-test-{os.getpid()}"
SERVICES = ["master", "worker", "straggler", "prometheus", "load"]  # Grafana's image is not needed
X = np.linspace(-3, 3, 400)


PORTS = {
    f"BACC_{name}_PORT": str(free_port()) for name in ("MASTER", "SECOND_MASTER", "PROMETHEUS")
}
TWO_MASTERS = "--file", "docker-compose.yml", "--file", "deploy/compose.masters.yml"
TOKEN = "for-the-test"
DATABASE = {"BACC_DATABASE_PASSWORD": PASSWORD}


def docker(*arguments):
    return run_docker(*arguments, **PORTS, **DATABASE, BACC_TOKEN=TOKEN)


def compose(*arguments):
    return docker("compose", "--project-name", PROJECT, "--profile", "load", *arguments)


def containers(*services):
    return json.loads(docker("inspect", *compose("ps", "--all", "--quiet", *services).split()))


def page_blocks(page, ports=None):
    return [block.code for block in manual.programs(page, "containers", ports)]


def as_a_reader(code, program=("bash", "-ec"), **variables):
    """Run a block of the manual, with this project's names and base image, and without Grafana."""
    base = os.environ.get("BACC_BASE_IMAGE", "python:3.11-slim")
    code = code.replace(
        "docker build --target", f"docker build --build-arg BASE_IMAGE={base} --target"
    )
    code = re.sub(r"\b(bacc-master|bacc-worker|my-worker)\b", rf"{PROJECT}-\1", code)
    code = code.replace("--detach", f"--detach {' '.join(SERVICES[:4])}")
    code = code.replace("load up --detach", "load up --detach load")
    own = {
        "COMPOSE_PROJECT_NAME": PROJECT,
        "no_proxy": "127.0.0.1",
        "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}",
    }
    env = os.environ | PORTS | own | variables
    return subprocess.check_output([*program, code], env=env, text=True, timeout=1200)


def query(expression):
    url = f"http://127.0.0.1:{PORTS['BACC_PROMETHEUS_PORT']}/api/v1/query"
    results = json.loads(fetch(f"{url}?{urlencode({'query': expression})}"))["data"]["result"]
    return [value for result in results if np.isfinite(value := float(result["value"][1]))]


@pytest.fixture(scope="module")
def client():
    try:
        compose("up", "--build", "--detach", *SERVICES)
        with bacc.Client(f"127.0.0.1:{PORTS['BACC_MASTER_PORT']}", token=TOKEN) as connected:
            wait_for_workers(connected, 8)
            yield connected
    finally:
        compose("down", "--volumes", "--remove-orphans", "--rmi", "local")
        ours = docker("images", "--format={{.Repository}}:{{.Tag}}", f"{PROJECT}-compose-*")
        for image in ours.split():
            docker("rmi", image)


def wait_for_workers(client, count, timeout=120):
    def counted():
        with suppress(bacc.UnavailableError):
            return len(client.status().workers) == count

    eventually(counted, timeout)


def job(client):
    result = client.compute("xsinx", X, blocks=3, wait_for=4, deadline=10)
    assert result.stop_reason == "wait_for"
    assert np.abs(result.values - X * np.sin(X)).max() < 0.2
    return result


@contextmanager
def jobs_keep_succeeding(client):
    stop, outcomes = threading.Event(), []

    def run():
        while not stop.wait(0.1) and len(outcomes) < 3000:
            try:
                outcomes.append(job(client))
            except Exception as error:
                outcomes.append(error)

    thread = threading.Thread(target=run)
    thread.start()
    try:
        yield outcomes
    finally:
        stop.set()
        thread.join()
    assert outcomes
    assert not [outcome for outcome in outcomes if isinstance(outcome, Exception)]


def test_a_client_outside_does_not_wait_for_the_stragglers(client):
    result = client.compute("xsinx", X, wait_for=6)
    assert all(result.worker_names[share].startswith("worker-") for share in result.responded)
    assert (result.workers, result.latency < 2) == (8, True)


def test_the_services_are_healthy_unprivileged_and_without_torch(client):
    ours = ("master", "worker", "straggler")
    eventually(
        lambda: {c["State"]["Health"]["Status"] for c in containers(*ours)} == {"healthy"}, 90
    )
    program = "import importlib.util as u, os; print(os.getuid(), u.find_spec('torch'))"
    assert compose("exec", "-T", "master", "python", "-c", program) == "10001 None"


def test_every_query_of_the_dashboard_returns_data(client):
    with suppress(AssertionError):
        eventually(lambda: all(map(query, QUERIES)), 60)
    assert [expression for expression in QUERIES if not query(expression)] == []


@pytest.mark.parametrize(
    ("harm", "cure"),
    [
        (["kill"], ["start"]),
        (["pause"], ["unpause"]),
        (
            ["network", "disconnect", f"{PROJECT}_default"],
            ["network", "connect", "--alias", "worker", f"{PROJECT}_default"],
        ),
    ],
    ids=["kill", "pause", "disconnect"],
)
def test_jobs_survive_the_loss_of_a_worker(client, harm, cure):
    victim = containers("worker")[0]["Id"]
    with jobs_keep_succeeding(client):
        docker(*harm, victim)
        wait_for_workers(client, 7)
        docker(*cure, victim)
        wait_for_workers(client, 8)


def test_a_worker_in_a_container_outlives_its_functions_process(client):
    victim = containers("worker")[0]["Id"]
    program = (
        "import os, glob; print(*(open(f).read() for f in glob.glob('/proc/1/task/*/children')))"
    )

    def runners():
        return docker("exec", victim, "python", "-c", program).split()

    [old] = runners()
    with jobs_keep_succeeding(client):
        docker("exec", victim, "python", "-c", f"import os; os.kill({old}, 9)")
        eventually(lambda: runners() not in ([], [old]))
    eventually(lambda: len(client.compute("xsinx", X, wait_for=6, deadline=1).responded) == 6)
    assert containers("worker")[0]["RestartCount"] == 0


def test_a_dataset_outlives_every_container_and_comes_back_from_a_backup(client, tmp_path):
    random = np.random.default_rng(0)
    first, more = random.normal(size=(600, 32)), random.normal(size=(40, 32))
    queries = np.stack([first[7], first[-1], more[0], more[-1]])
    client.put("kept", first, blocks=6)
    data = client.dataset("kept")
    rows = np.concatenate([np.arange(len(first)), data.append(more)])
    best = rows[np.argsort(-queries @ np.concatenate([first, more]).T)[:, :3]]

    def check_search():
        found = client.dataset("kept").search(queries, k=3, metric="dot")
        np.testing.assert_array_equal(found.rows, best)
        assert np.all(found.exact)

    check_search()
    ours = ("master", "worker", "straggler")
    victims = [container["Id"] for container in containers(*ours)]
    docker("kill", *victims)
    docker("rm", "--force", *victims)
    compose("up", "--detach", *ours)
    wait_for_workers(client, 8)
    eventually(lambda: ("kept", 8) in [(d.name, d.held) for d in client.status().datasets], 60)
    check_search()
    _, back_up, restore, _ = page_blocks("docs/reference/deployment.md")
    for commands in back_up, restore:
        as_a_reader(commands.replace(" backup.db", f" {tmp_path}/backup.db"), BACC_TOKEN=TOKEN)
        check_search()
        data.delete()


def test_master_and_prometheus_follow_scaling(client):
    with jobs_keep_succeeding(client):
        for workers in 9, 5, 6:
            compose("up", "--detach", "--no-recreate", "--scale", f"worker={workers}", "worker")
            wait_for_workers(client, workers + 2)
            eventually(lambda n=workers: query('sum(up{job="bacc-worker"})') == [n + 2], 90)


def test_jobs_succeed_within_ten_seconds_of_a_master_restart(client):
    compose("restart", "--no-deps", "master")
    wait_for_workers(client, 8, timeout=10)
    assert job(client).workers == 8


@pytest.fixture
def own_postgres(client):
    """A server beside the containers, as a user's own would be. The masters return to SQLite."""
    [network] = json.loads(docker("network", "inspect", f"{PROJECT}_default"))
    with Postgres(network["IPAM"]["Config"][0]["Gateway"]) as server:
        DATABASE["BACC_DATABASE"] = server.new_database().replace(f":{PASSWORD}", "")
        yield
        compose("up", "--detach", "--no-deps", "master")
        wait_for_workers(client, 8)


def test_no_job_fails_when_one_of_two_masters_does(client, own_postgres):
    addresses = [f"127.0.0.1:{PORTS[f'BACC_{name}_PORT']}" for name in ("MASTER", "SECOND_MASTER")]
    compose(*TWO_MASTERS, "up", "--detach", "--no-deps", "master", "master-2")
    wait_for_workers(client, 8)
    victim = compose(*TWO_MASTERS, "ps", "--quiet", "master-2")

    def goes_on():
        count = len(outcomes)
        eventually(lambda: len(outcomes) > count + 8)

    def is_back():
        with bacc.Client(addresses[1], token=TOKEN) as second:
            wait_for_workers(second, 8)
            eventually(lambda: [data.held for data in second.status().datasets] == [8])
        time.sleep(2.5)  # for which it leaves jobs to the other
        goes_on()

    try:
        with bacc.Client(",".join(addresses), token=TOKEN) as both:
            with jobs_keep_succeeding(both) as outcomes:
                is_back()
                for harm, cure in ("kill", "start"), ("pause", "unpause"), ("stop", "start"):
                    docker(harm, victim)
                    goes_on()
                    docker(cure, victim)
                    is_back()
            print("The slowest job took", max(result.latency for result in outcomes))
            assert max(result.latency for result in outcomes) < 2  # a straggler's delay
        eventually(lambda: query("count(bacc_workers == 8)") == [2], 60)
    finally:
        docker("rm", "--force", victim)


def test_a_worker_image_with_torch_and_a_users_model(client, tmp_path):
    import safetensors.torch
    import torch

    image = f"{PROJECT}-my-worker"
    weights = {"weight": torch.tensor([[2.0, 3.0]]), "bias": torch.ones(1)}
    safetensors.torch.save_file(weights, tmp_path / "weights.safetensors")
    (tmp_path / "model.py").write_text("import torch\ndef build(): return torch.nn.Linear(2, 1)\n")
    *_, builds = page_blocks("docs/reference/deployment.md")
    builds = builds.replace("--file", "--build-arg WORKER_IMAGE=bacc-worker --file")
    as_a_reader(builds.replace("my-model/", str(tmp_path)))
    flags = ["--network", f"{PROJECT}_default", "-e", "BACC_TOKEN", "-e", "BACC_MASTER=master"]
    container = docker("run", "--detach", *flags, image)
    try:
        wait_for_workers(client, 9)
        assert client.compute("score", [[1.0, 10.0]]).values.tolist() == [[33]]
    finally:
        docker("rm", "--force", container)
        docker("rmi", image, f"{PROJECT}-bacc-worker", f"{PROJECT}-bacc-master")


def test_stop_is_clean_and_well_inside_the_grace_period(client):
    began = time.monotonic()
    compose("stop")
    assert time.monotonic() - began < 20
    assert {container["State"]["ExitCode"] for container in containers()} == {0}
    assert "Traceback" not in compose("logs", "master", "worker", "straggler", "load")


def test_the_serving_page(client, tmp_path):
    """It comes late, because it leaves the project serving a model."""
    nodes = [helper.make_node("ArgMax", ["X"], ["y"], axis=1, keepdims=0)]
    file = tmp_path / "model.onnx"
    onnx_models.save(file, nodes, [("X", "FLOAT", ["n", 4])], [("y", "INT64", ["n"])])
    file.chmod(0o644)
    port = str(free_port())
    start, ask = page_blocks("docs/guides/serve.md", {"8000": port})
    start = start.replace("./model.onnx", str(file))
    assert '"data":[0,0]' in as_a_reader(start + ask, BACC_MASTER_HTTP_PORT=port)
    eventually(lambda: query('bacc_jobs_total{function="score",outcome="complete"} > 0'), 60)


def test_the_deployment_guide(client, tmp_path):
    """It comes late, because it ends by taking the project down."""
    ports = {"50051": PORTS["BACC_MASTER_PORT"], "9090": PORTS["BACC_PROMETHEUS_PORT"]}
    write, build, start, jobs, ask, end = (
        code.replace("pricing", str(tmp_path))
        for code in page_blocks("docs/guides/deploy.md", ports)
    )
    as_a_reader(write + build)
    try:
        as_a_reader(start)
        lines = as_a_reader(jobs, program=(sys.executable, "-c")).splitlines()
        assert all(float(line.split()[0]) < 1.1 for line in lines)
        assert "exact: 2,000 items" in lines[-1]
        eventually(lambda: '"outcome":"complete"' in as_a_reader(ask), 60)
    finally:
        as_a_reader(end)
        docker("rmi", f"{PROJECT}-my-worker", f"{PROJECT}-bacc-worker")
    assert f"{PROJECT}_store" not in docker("volume", "ls", "--quiet").split()


def test_the_changelogs_steps_migrate_a_volume(client):
    old = Path("tests/master/migration/store-v1").absolute()
    copy = (
        "--volume",
        f"{old}:/old:ro",
        "--entrypoint",
        "cp",
        "master",
        "-r",
        "/old/.",
        "/var/lib/bacc",
    )
    compose("run", "--rm", *copy)
    [commands] = page_blocks("CHANGELOG.md")
    assert "x: 11 items, 2 of them removed, bit for bit" in as_a_reader(commands)
    wait_for_workers(client, 8)
    assert client.dataset("x").search([1.0] * 4, 99).rows.shape == (9,)


def test_the_compose_commands_of_the_reference(client):
    commands, *_ = page_blocks("docs/reference/deployment.md")
    *start, end = commands.splitlines()
    as_a_reader("\n".join(start))
    wait_for_workers(client, 12)
    assert len(containers("load")) == 1
    as_a_reader(end)
    assert compose("ps", "--all", "--quiet") == ""
