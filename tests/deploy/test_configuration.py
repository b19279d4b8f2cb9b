"""The deployment files, checked by their own tools without running them."""

import enum
import json
import os
import shutil
import subprocess
import sys
import types
import typing
from functools import cache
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


def test_compose_pins_its_images_and_publishes_on_loopback_only():
    env = {name: value for name, value in os.environ.items() if not name.startswith("BACC_")}
    config = json.loads(
        tool("docker-compose", "--profile", "load", "config", "--format", "json", env=env)
    )
    services = config["services"].values()
    assert [port["host_ip"] for s in services for port in s.get("ports", ())] == ["127.0.0.1"] * 3
    assert all(s["image"].split(":")[1].count(".") == 2 for s in services if "image" in s)

    built = {
        s.get("image", f"bacc-{name}") for name, s in config["services"].items() if "build" in s
    }
    assert not {image.split(":")[0] for image in built} & {"bacc-master", "bacc-worker"}

    grafana = config["services"]["grafana"]
    home = Path(grafana["environment"]["GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH"])
    mounts = {volume["target"]: Path(volume["source"]) for volume in grafana["volumes"]}
    assert json.loads((mounts[str(home.parent)] / home.name).read_text()) == DASHBOARD


def test_compose_can_serve_an_onnx_file():
    files = "-f", "docker-compose.yml", "-f", "deploy/compose.onnx.yml"
    env = os.environ | {"BACC_ONNX": "./model.onnx"}
    config = json.loads(tool("docker-compose", *files, "config", "--format", "json", env=env))
    master = config["services"]["master"]
    published = {str(port["target"]): port["host_ip"] for port in master["ports"]}
    assert published[master["environment"]["BACC_HTTP_PORT"]] == "127.0.0.1"
    for worker in config["services"]["worker"], config["services"]["straggler"]:
        [volume] = worker["volumes"]
        assert volume["source"] == str(Path("model.onnx").absolute())
        assert worker["environment"]["BACC_FUNCTION"] == f"score={volume['target']}"
        assert worker["environment"]["BACC_MASTER"]


def test_compose_can_run_a_second_master_under_the_same_name():
    files = "-f", "docker-compose.yml", "-f", "deploy/compose.masters.yml"
    env = os.environ | {"BACC_DATABASE_PASSWORD": "a"}
    config = json.loads(tool("docker-compose", *files, "config", "--format", "json", env=env))
    services = config["services"]
    first, second = services["master"], services["master-2"]
    assert (second["image"], second["environment"]) == (first["image"], first["environment"])
    assert second["networks"]["default"]["aliases"] == ["master"]
    assert [(port["host_ip"], port["published"]) for port in second["ports"]] == [
        ("127.0.0.1", "50052")
    ]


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


@cache
def manifests():
    return tool("kubectl", "kustomize", "deploy/kubernetes")


def specs():
    """The `spec` of each resource by kind and name."""
    documents = yaml.safe_load_all(manifests())
    return {(d["kind"], d["metadata"]["name"]): d["spec"] for d in documents}


def variables(container):
    return {entry["name"]: entry.get("value") for entry in container["env"]}


def test_kubernetes_manifests(tmp_path):
    built = tmp_path / "all.yaml"
    built.write_text(manifests())
    assert tool("kubernetes-validate", "--strict", built).count("passed for resource") == 8
    resources = specs()
    masters, workers = (resources["Deployment", f"bacc-{own}"] for own in ("master", "worker"))
    [worker] = workers["template"]["spec"]["containers"]
    headless = resources["Service", variables(worker)["BACC_MASTER"].partition(":")[0]]
    assert (masters["replicas"], headless["clusterIP"]) == (2, "None")
    assert headless["selector"] == masters["template"]["metadata"]["labels"]
    for name, workload in ("bacc-master", masters), ("bacc-worker", workers):
        assert resources["PodDisruptionBudget", name] == {
            "maxUnavailable": 1,
            "selector": {"matchLabels": workload["template"]["metadata"]["labels"]},
        }
        pod = workload["template"]["spec"]
        [container] = pod["containers"]
        assert {"readinessProbe", "livenessProbe", "resources", "image"} <= container.keys()
        assert "BACC_TOKEN" in variables(container)
        assert "memory" in container["resources"]["limits"]
        drain = int(variables(container)["BACC_DRAIN_TIMEOUT"])
        pause = (
            int(container["lifecycle"]["preStop"]["exec"]["command"][1])
            if "lifecycle" in container
            else 0
        )
        grace = pod["terminationGracePeriodSeconds"]
        assert 0.8 * grace < pause + drain < grace


def test_an_update_starts_a_worker_before_it_stops_one():
    workers = specs()["Deployment", "bacc-worker"]
    assert workers["strategy"] == {"rollingUpdate": {"maxUnavailable": 0, "maxSurge": 1}}
    assert workers["minReadySeconds"] > 0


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


def test_every_panel_is_described_and_can_be_queried():
    provisioned = Path("deploy/grafana/provisioning/datasources/prometheus.yml").read_text()
    [source] = yaml.safe_load(provisioned)["datasources"]
    for panel in PANELS:
        assert panel["description"]
        assert panel["fieldConfig"]["defaults"]["unit"]
        assert panel["datasource"]["uid"] == source["uid"]
    assert all(promql_parser.parse(query) for query in QUERIES)
