"""What a program of the last release relies on remains, and its peers get one clear refusal."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import grpc
import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families

import bacc
from tests.support.commands import Services, bacc_command, failure
from tests.support.serving import serving_master
from tests.support.waiting import fetch

pytestmark = pytest.mark.release

HERE = Path(__file__).parent
VARYING = {"version", "latency", "explanation"}
"""The fields of an inference answer that differ between releases, or between requests."""
CHANGED = {
    "run --scheme has the default 'berrut'",
    "train --scheme has the default 'berrut'",
    "train --arrange has the default 'similar'",
    "bacc.v1.ComputeRequest.from_frames = 10, 8",
    "bacc.v1.DatasetInfo.offset_ratio = 10, 1",
    "bacc.v1.MapPart.integers_as_floats = 2, 8",
}
"""The facts that no longer hold. CHANGELOG.md says what users do about each."""
REFUSAL = r"has a version of bacc before 0\.3\.0, .* install one version on all"


@pytest.fixture(scope="module")
def masters(release, tmp_path_factory):
    """A master of the release and one of today, each with two workers of its own version."""
    with Services(tmp_path_factory.mktemp("logs")) as services:
        started = [serving_master(services, env=env) for env in (release, {})]
        for master, env in zip(started, (release, {}), strict=True):
            services.workers(2, master, env=env)
        yield started


def run(script, *arguments, env=None):
    command = [sys.executable, HERE / script, *map(str, arguments)]
    return subprocess.check_output(command, env=os.environ | (env or {}), text=True)


def test_names_arguments_flags_defaults_and_protos_remain(release):
    before, after = (set(json.loads(run("surface.py", env=env))) for env in (release, {}))
    assert {fact for fact in before - after if not fact.startswith("REQUIRED")} == CHANGED
    subjects = {fact.split()[0] for fact in before}
    demands = {fact for fact in after - before if fact.startswith("REQUIRED")}
    assert {fact for fact in demands if fact.split()[1] in subjects} == set()


def series(master, env):
    """The name, type, label names and buckets of all that a master and a worker export."""
    program = (
        "import bacc, sys; client = bacc.Client(sys.argv[1]); client.put('measured', [1.0, 2.0]);"
        "client.compute('sin', [1.0, 2.0, 3.0, 4.0], scheme='uncoded', audit=1);"
        "print(client.status().workers[0].metrics_url)"
    )
    command = [sys.executable, "-c", program, master.address]
    worker = subprocess.check_output(command, env=os.environ | env, text=True).strip()
    families = [*text_string_to_metric_families(fetch(master.metrics_url) + fetch(worker))]
    return {(family.name, family.type) for family in families} | {
        (sample.name, *sorted(sample.labels), sample.labels.get("le"))
        for family in families
        for sample in family.samples
    }


def test_metrics_remain(release, masters):
    before, after = map(series, masters, (release, {}))
    assert len(before) > 100
    assert before - after == set()


def leaves(value, path=()):
    """Each value in a JSON document, after its path. Of those that may vary, only the type."""
    if isinstance(value, dict | list):
        for key, member in value.items() if isinstance(value, dict) else enumerate(value):
            yield from leaves(member, (*path, key))
    else:
        yield *path, type(value) if VARYING & {*path} else value


def test_the_inference_routes_answer_as_they_did(release, masters):
    outputs = (run("inference_program.py", m.address, m.http_port, env=release) for m in masters)
    before, after = (set(leaves(json.loads(output))) for output in outputs)
    assert ("POST square", "json", "outputs", 0, "data", 2, 9.0) in before
    assert ("ModelInfer square raw", "status", "OK") in before
    assert before - after == set()


def test_the_json_objects_keep_their_fields(release, masters, tmp_path):
    def fields(master, env):
        plan = "--workers", 3, "--stragglers", 1, "--draws", 1, "--blocks", 2
        for command in (
            ("status", "--master", master.address),
            ("run", tmp_path / "x.npy", "--function=sin", "--master", master.address),
            ("run", tmp_path / "x.npy", "--function=sin", "--master", master.address, "--blocks=2"),
            ("plan", tmp_path / "x.npy", "--function=sin", *plan),
        ):
            printed = json.loads(bacc_command(*command, "--json", env=env).stdout)
            yield printed["format"], printed["version"]
            yield from ((command[0], key) for key in printed)
            for key, value in printed.items():
                first = value[0] if isinstance(value, list) and value else value
                if isinstance(first, dict):
                    yield from ((command[0], key, own) for own in first)

    np.save(tmp_path / "x.npy", np.arange(9.0))
    before, after = (set(fields(*own)) for own in zip(masters, (release, {}), strict=True))
    assert {("bacc-result", 1), ("plan", "trials", "p99")} <= before <= after


def test_the_documented_health_probe_remains(masters):
    probe = [sys.executable, "-m", "bacc_common.wire.probe"]
    env = os.environ | {"BACC_PORT": str(masters[1].port)}
    codes = [subprocess.run([*probe, name], env=env).returncode for name in ("ready", "absent")]
    assert codes == [0, 1]


def test_fixed_schemes_give_the_same_values_for_the_same_survivors(release, tmp_path):
    run("values_program.py", tmp_path / "then.npz", env=release)
    run("values_program.py", tmp_path / "now.npz")
    then, now = np.load(tmp_path / "then.npz"), np.load(tmp_path / "now.npz")
    assert then.files == now.files != []
    for name in then:
        np.testing.assert_array_equal(now[name], then[name], name, strict=True)


def test_a_worker_and_a_master_of_different_versions_refuse_each_other(release, masters):
    for master, env in zip(masters, ({}, release), strict=True):
        done = bacc_command("worker", "--master", master.address, env=env)
        assert (done.returncode > 0, len(re.findall(REFUSAL, done.stderr))) == (True, 1)


def test_a_client_refuses_a_master_of_another_version(masters):
    assert re.search(REFUSAL, failure("status", "--master", masters[0].address))
    with bacc.Client(masters[0].address) as client:
        for call in client.compute, lambda *job: [*client.map(*job)]:
            with pytest.raises(bacc.InputError, match=REFUSAL):
                call("sin", [1.0, 2.0, 3.0])


def test_a_master_refuses_a_client_that_states_another_version(masters):
    with (
        grpc.insecure_channel(masters[1].address, [("grpc.enable_http_proxy", 0)]) as channel,
        pytest.raises(grpc.RpcError, match=r"the client has bacc .+9\.9\.9"),
    ):
        channel.unary_unary("/bacc.v1.Master/Status")(b"", metadata=[("bacc-version", "9.9.9")])
