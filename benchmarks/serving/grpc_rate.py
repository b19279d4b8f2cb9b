"""Calls a second over gRPC to a function that does nothing, beside a bare echo server."""

from contextlib import ExitStack
from pathlib import Path

import grpc
import numpy as np

from bacc_proto.inference_pb2 import InferTensor, ModelInferRequest
from benchmarks import harness
from benchmarks.services import free_port
from benchmarks.serving.cluster import FUNCTION, INFER_METHOD, Cluster
from benchmarks.serving.load import h2load
from benchmarks.serving.processes import Program

_MESSAGE = ModelInferRequest(
    model_name=FUNCTION,
    inputs=[InferTensor(name="input", datatype="FP32", shape=[1])],
    raw_input_contents=[np.float32(1).tobytes()],
).SerializeToString()


def measure(out: Path, *, quick: bool) -> None:
    """Write `serving-grpc`. Of bacc's calls, only those that its master completed count."""
    rounds, calls = (1, 1000) if quick else (21, 4000)
    with ExitStack() as stack:
        cluster, echo = Cluster(stack, "nothing", workers=2), _start_echo(stack)
        _call_bacc(cluster, 1000), _call(echo, 1000)
        pairs = [(_call_bacc(cluster, calls), _call(echo, calls)) for _ in range(rounds)]
    completed, seconds = np.array(pairs).T
    rates = completed / seconds
    rows = [
        [
            name,
            f"{np.median(own):,.0f}",
            f"{own.min():,.0f}–{own.max():,.0f}",
            f"{rounds * calls - done.sum():,.0f}",
            f"{np.median(own) / np.median(rates[1]):.0%}",
        ]
        for name, own, done in zip(("bacc", "Bare grpc.aio echo"), rates, completed, strict=True)
    ]
    header = ["Server", f"Calls/s, {h2load.CONCURRENCY} at once", "Range of rounds"]
    harness.table(out, "serving-grpc", [*header, "Refused or failed", "Of the echo's rate"], rows)


def _start_echo(stack: ExitStack) -> str:
    port = free_port()
    Program(stack, "benchmarks.serving.servers.echo_server", port)
    with grpc.insecure_channel(address := f"127.0.0.1:{port}") as channel:
        grpc.channel_ready_future(channel).result(timeout=60)
    return address


def _call(address: str, calls: int) -> tuple[float, float]:
    return h2load.call(f"http://{address}{INFER_METHOD}", _MESSAGE, calls)


def _call_bacc(cluster: Cluster, calls: int) -> tuple[float, float]:
    def completed() -> float:
        return cluster.metric("bacc_jobs_total", function=FUNCTION, outcome="complete")

    before = completed()
    answered, seconds = _call(cluster.address, calls)
    return min(completed() - before, answered), seconds
