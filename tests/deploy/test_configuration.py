"""The deployment files, checked by their own tools and against each other."""

import enum
import json
import os
import shutil
import subprocess
import sys
import types
import typing
from pathlib import Path

import promql_parser
import pytest
import yaml
from grafana_foundation_sdk.cog.encoder import JSONEncoder
from grafana_foundation_sdk.cog.plugins import register_default_plugins
from grafana_foundation_sdk.models.dashboard import Dashboard

import bacc
from tests.support.dashboard import DASHBOARD, PANELS, QUERIES
from tests.support.waiting import fetch

needs_promtool = pytest.mark.skipif(
    not (shutil.which("promtool") or os.environ.get("CI")), reason="needs promtool"
)


def tool(name, *arguments, **more):
    path = shutil.which(name, path=f"{Path(sys.executable).parent}:{os.environ['PATH']}")
    done = subprocess.run(
        [path or name, *map(str, arguments)], capture_output=True, text=True, **more
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_hadolint():
    assert tool("hadolint", "Dockerfile") == ""


def test_our_images_are_tagged_with_the_version():
    services = yaml.safe_load(Path("docker-compose.yml").read_text())["services"].values()
    images = yaml.safe_load(Path("deploy/kubernetes/kustomization.yaml").read_text())["images"]
    tags = [s["image"].rpartition(":")[2] for s in services if {"build", "image"} <= s.keys()]
    assert tags + [image["newTag"] for image in images] == [bacc.__version__] * 4


def compose_services(*more_files):
    env = {name: value for name, value in os.environ.items() if not name.startswith("BACC_")}
    env |= {"BACC_ONNX": "./model.onnx", "BACC_DATABASE_PASSWORD": "a"}
    files = (f"--file={file}" for file in ("docker-compose.yml", *more_files))
    config = tool("docker-compose", *files, "--profile=load", "config", "--format=json", env=env)
    return json.loads(config)["services"]


@pytest.mark.parametrize("file", sorted(Path("deploy").glob("compose.*.yml")), ids=str)
def test_compose_is_valid_and_publishes_on_loopback_only(file):
    services = compose_services(file).values()
    assert {port["host_ip"] for own in services for port in own.get("ports", ())} == {"127.0.0.1"}


def test_grafana_finds_the_dashboard_and_its_data_source():
    grafana = compose_services()["grafana"]
    home = Path(grafana["environment"]["GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH"])
    mounts = {volume["target"]: Path(volume["source"]) for volume in grafana["volumes"]}
    assert json.loads((mounts[str(home.parent)] / home.name).read_text()) == DASHBOARD
    provisioned = Path("deploy/grafana/provisioning/datasources/prometheus.yml").read_text()
    [source] = yaml.safe_load(provisioned)["datasources"]
    assert {panel["datasource"]["uid"] for panel in PANELS} == {source["uid"]}


@needs_promtool
def test_prometheus_configuration_and_alerts():
    assert "9 rules found" in tool(
        "promtool", "check", "config", "deploy/prometheus/prometheus.yml"
    )
    assert "SUCCESS" in tool("promtool", "test", "rules", "deploy/prometheus/alerts_test.yml")


@needs_promtool
def test_metrics_follow_the_naming_conventions(cluster, client):
    client.compute("sin", [1.0, 2.0], audit=1)
    for url in cluster.metrics_url, client.status().workers[0].metrics_url:
        assert tool("promtool", "check", "metrics", input=fetch(url)) == ""


def test_the_kubernetes_manifests_are_valid_and_lead_workers_to_every_master(tmp_path):
    built = tmp_path / "all.yaml"
    built.write_text(tool("kubectl", "kustomize", "deploy/kubernetes"))
    documents = [*yaml.safe_load_all(built.read_text())]
    verdicts = tool("kubernetes-validate", "--strict", built)
    assert verdicts.count("passed for resource") == len(documents)
    specs = {(d["kind"], d["metadata"]["name"]): d["spec"] for d in documents}
    master, worker = (
        specs["Deployment", f"bacc-{own}"]["template"] for own in ("master", "worker")
    )
    variables = {own["name"]: own.get("value") for own in worker["spec"]["containers"][0]["env"]}
    service = specs["Service", variables["BACC_MASTER"].partition(":")[0]]
    assert (service["clusterIP"], service["selector"]) == ("None", master["metadata"]["labels"])


def conforms(value, kind):
    """Whether a value that Grafana's SDK has parsed has the type that its schema declares."""
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if origin in (typing.Union, types.UnionType):
        return any(conforms(value, option) for option in arguments)
    if origin is typing.Literal:
        return value in arguments
    if origin is list:
        return isinstance(value, list) and all(conforms(entry, arguments[0]) for entry in value)
    if isinstance(kind, enum.EnumType):
        return value in [member.value for member in kind]
    if not isinstance(value, (int, float) if kind is float else origin or kind):
        return False
    if not type(value).__module__.startswith("grafana"):
        return True
    return all(
        conforms(getattr(value, n), k) for n, k in typing.get_type_hints(type(value)).items()
    )


def survives(original, copy):
    """Whether nothing was dropped as unknown."""
    if isinstance(original, dict):
        return all(survives(value, (copy or {}).get(key)) for key, value in original.items())
    if isinstance(original, list):
        return all(survives(*pair) for pair in zip(original, copy or [], strict=True))
    return original == copy


def fits_schema(dashboard):
    register_default_plugins()
    parsed = Dashboard.from_json(dashboard)
    return conforms(parsed, Dashboard) and survives(
        dashboard, json.loads(JSONEncoder().encode(parsed))
    )


def test_the_dashboard_fits_grafanas_schema():
    assert fits_schema(DASHBOARD)
    for right, wrong in [
        ('"legendFormat"', '"legend"'),
        ('"absolute"', '"abs"'),
        ('"h": 8', '"h": "8"'),
    ]:
        assert not fits_schema(json.loads(json.dumps(DASHBOARD).replace(right, wrong)))


def test_the_dashboards_queries_are_promql():
    assert all(promql_parser.parse(query) for query in QUERIES)
