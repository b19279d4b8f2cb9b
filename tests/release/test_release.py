"""What was written against the release keeps working. The wheel beside this file is the release."""

import json
import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
from prometheus_client.parser import text_string_to_metric_families

import bacc
from tests.release import program
from tests.support.commands import Services
from tests.support.waiting import fetch

pytestmark = pytest.mark.release

COMMIT = "4b042c9"
HERE = Path(__file__).parent
BUF = Path(sys.executable).with_name("buf")
CODE = ["--function", f"{HERE}/program.py:scale", "--model", f"{HERE}/program.py:build"]


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    folder = tmp_path_factory.mktemp("release")
    [wheel] = HERE.glob("*.whl")
    zipfile.ZipFile(wheel).extractall(folder)
    return folder


@pytest.fixture(scope="module")
def released_workers(release, tmp_path_factory):
    """Today's master, with two workers of the release."""
    with Services(tmp_path_factory.mktemp("logs")) as services:
        master = services.master()
        services.workers(2, master, *CODE, env={"PYTHONPATH": str(release)})
        yield master


def run(script, *arguments, release=None):
    env = os.environ | ({"PYTHONPATH": str(release)} if release else {})
    command = [sys.executable, HERE / script, *arguments]
    return subprocess.check_output(command, env=env, text=True)


def test_the_wheel_is_the_released_commit(release):
    listing = subprocess.run(["git", "ls-tree", "-r", COMMIT], capture_output=True, text=True)
    if listing.returncode:
        pytest.skip("the clone does not reach back to the release")
    entries = (line.split()[2:] for line in listing.stdout.splitlines())
    committed = {path.split("/", 1)[1]: digest for digest, path in entries if "/bacc" in path}
    files = [
        str(f.relative_to(release)) for f in release.rglob("*") if f.suffix in (".py", ".proto")
    ]
    digests = subprocess.check_output(["git", "hash-object", *files], cwd=release, text=True)
    assert len(files) > 80
    assert digests.split() == [committed[file] for file in files]


def test_no_proto_breaks(release, tmp_path):
    shutil.copytree(release / "bacc_proto", tmp_path / "bacc_proto")
    command = [BUF, "breaking", "proto", "--against", tmp_path]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (0, ""), done.stderr


def test_names_arguments_flags_and_their_defaults_remain(release):
    then = json.loads(run("surface.py", "--released", release=release))
    now = json.loads(run("surface.py"))
    assert then["file"].startswith(str(release))
    before, after = set(then["facts"]), set(now["facts"])
    assert {fact for fact in before - after if not fact.startswith("REQUIRED")} == set()
    subjects = {fact.split()[0] for fact in before}
    demands = {fact for fact in after - before if fact.startswith("REQUIRED")}
    assert {fact for fact in demands if fact.split()[1] in subjects} == set()


def series(address, metrics_url):
    """The name, type, label names and buckets of all that a master and a worker export."""
    with bacc.Client(address) as client:
        client.compute("sin", [1.0, 2.0, 3.0, 4.0], scheme="uncoded", audit=1)
        pages = fetch(metrics_url) + fetch(client.status().workers[0].metrics_url)
    families = [*text_string_to_metric_families(pages)]
    return {(family.name, family.type) for family in families} | {
        (sample.name, *sorted(sample.labels), sample.labels.get("le"))
        for family in families
        for sample in family.samples
    }


def test_metrics_remain(release, cluster, tmp_path):
    env = {"PYTHONPATH": str(release)}
    with Services(tmp_path) as services:
        master = services.master(env=env)
        services.workers(1, master, env=env)
        url = services.wait_for_log(master, r"metrics at (\S+)")[1]
        before = series(master.address, url)
    assert len(before) > 100
    assert before - series(cluster.address, cluster.metrics_url) == set()


def test_todays_client_uses_released_workers(released_workers):
    program.main(released_workers.address)


def test_the_released_client_uses_todays_master(release, released_workers, tmp_path):
    with Services(tmp_path) as services:
        master = services.master()
        services.workers(2, master, *CODE)
        output = run("program.py", master.address, released_workers.address, release=release)
    assert output.startswith(str(release))


def test_the_documented_health_probe_remains(cluster):
    probe = [sys.executable, "-m", "bacc_common.wire.probe"]
    env = os.environ | {"BACC_PORT": cluster.address.split(":")[1]}
    codes = [subprocess.run([*probe, name], env=env).returncode for name in ("ready", "absent")]
    assert codes == [0, 1]
