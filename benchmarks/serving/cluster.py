"""A bacc master with its default limits, and workers that serve one function."""

import urllib.request
from contextlib import ExitStack

from prometheus_client.parser import text_string_to_metric_families

from benchmarks.services import free_port, wait_for_workers
from benchmarks.serving.processes import Program

FUNCTION = "model"
"""The name under which the function is served."""
INFER_PATH = f"/v2/models/{FUNCTION}/infer"
INFER_METHOD = "/inference.GRPCInferenceService/ModelInfer"


class Cluster:
    """Runs until `stack` closes. `function` is a name in `servers/bacc_functions.py`."""

    def __init__(self, stack: ExitStack, function: str, workers: int) -> None:
        self._stack, self._function = stack, function
        port, self.http_port, self._metrics_port = free_port(), free_port(), free_port()
        self.address = f"127.0.0.1:{port}"
        self.master = Program(
            stack,
            "bacc",
            "master",
            f"--port={port}",
            f"--http-port={self.http_port}",
            f"--metrics-port={self._metrics_port}",
            "--threads=1",
        )
        self.workers = [self.start_worker(f"worker-{number}") for number in range(workers)]
        try:
            wait_for_workers(self.address, workers)
        finally:
            for program in self.master, *self.workers:
                program.check()

    def start_worker(self, name: str) -> Program:
        """Start a worker, without waiting for it."""
        return Program(
            self._stack,
            "bacc",
            "worker",
            f"--master={self.address}",
            f"--name={name}",
            f"--function={FUNCTION}=benchmarks.serving.servers.bacc_functions:{self._function}",
            "--threads=1",
        )

    def metric(self, name: str, **labels: str) -> float:
        """The sum of the master's samples with that name and those labels. NaN if it has none."""
        with urllib.request.urlopen(f"http://127.0.0.1:{self._metrics_port}/metrics") as page:
            families = text_string_to_metric_families(page.read().decode())
        values = [
            sample.value
            for family in families
            for sample in family.samples
            if sample.name == name and labels.items() <= sample.labels.items()
        ]
        return sum(values) if values else float("nan")
