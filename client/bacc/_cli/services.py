"""`bacc master`, `bacc worker` and `bacc status`."""

import logging
from collections import Counter
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from bacc._cli.flags import Json, access_flags, flag, parse_size, with_flags
from bacc._cli.output import print_json, print_table
from bacc._client import Client
from bacc._status import DatasetStatus
from bacc_common.batch.checks import BUILT_IN, check_amount, check_count, check_name
from bacc_common.service.limits import Limits
from bacc_common.service.resources import limit_threads
from bacc_common.transport.access import Access
from bacc_common.transport.channels import DEFAULT_ADDRESS, DEFAULT_PORT
from bacc_common.transport.masters import check_addresses
from bacc_worker.delays import parse_delay
from bacc_worker.functions import CallSettings, Code

if TYPE_CHECKING:
    from bacc_common.service.server import ServerConfig

_DEFAULTS = Limits()
_Master = Annotated[
    str,
    flag(
        "The master's address, or several addresses separated by commas.",
        env="BACC_MASTER",
        metavar="ADDRESS",
    ),
]
DEFAULT_STORE = "bacc-data"
Store = Annotated[
    str,
    flag(
        "The database of datasets: a folder for SQLite, which is made at the first put, or a "
        "postgresql:// URL.",
        env="BACC_STORE",
        metavar="FOLDER_OR_URL",
    ),
]


def _limit(name: str, text: str, **more: Any) -> Any:
    return flag(text, "Limits", f"BACC_{name.upper()}", **more)


def _size(name: str, text: str, shown: str = "") -> Any:
    shown = shown or f"{getattr(_DEFAULTS, name) / 2**30:g}GiB"
    return _limit(name, text, metavar="SIZE", show_default=shown)


def limit_flags(
    max_job_bytes: Annotated[
        str | None, _size("max_job_bytes", "The most bytes in one job's input.")
    ] = None,
    max_reply_bytes: Annotated[
        str | None, _size("max_reply_bytes", "The most bytes in one worker's reply.")
    ] = None,
    max_buffered_bytes: Annotated[
        str | None,
        _size(
            "max_buffered_bytes",
            "The most bytes held for all jobs and datasets together.",
            "3/4 of the memory, up to 32GiB",
        ),
    ] = None,
    max_rank: Annotated[
        int, _limit("max_rank", "The most axes that a tensor may have.")
    ] = _DEFAULTS.max_rank,
    max_jobs: Annotated[
        int, _limit("max_jobs", "The most jobs that may be running or queued.")
    ] = _DEFAULTS.max_jobs,
    stall_timeout: Annotated[
        float, _limit("stall_timeout", "The most seconds between two chunks of a transfer.")
    ] = _DEFAULTS.stall_timeout,
    job_timeout: Annotated[
        float, _limit("job_timeout", "The most seconds for a job that has no deadline.")
    ] = _DEFAULTS.job_timeout,
    max_requests: Annotated[
        int | None,
        _limit(
            "max_requests",
            "The most requests in flight, counting jobs and dynamically batched requests.",
            min=1,
            show_default=f"{_DEFAULTS.max_requests}, or --max-jobs if that is changed",
        ),
    ] = None,
    max_message_bytes: Annotated[
        str | None,
        _size(
            "max_message_bytes", "The most bytes in one gRPC request that is not streamed.", "16MiB"
        ),
    ] = None,
) -> Limits:
    """Build a service's limits from their flags."""
    return Limits(
        max_job_bytes=parse_size(max_job_bytes or _DEFAULTS.max_job_bytes),
        max_reply_bytes=parse_size(max_reply_bytes or _DEFAULTS.max_reply_bytes),
        max_buffered_bytes=parse_size(max_buffered_bytes or Limits().max_buffered_bytes),
        max_rank=max_rank,
        max_jobs=max_jobs,
        stall_timeout=stall_timeout,
        job_timeout=job_timeout,
        max_requests=max_requests or 0,
        max_message_bytes=parse_size(max_message_bytes or _DEFAULTS.max_message_bytes),
    )


@with_flags(access=access_flags, limits=limit_flags)
def server_flags(
    access: Access,
    limits: Limits,
    host: Annotated[str, flag("The address to listen on.", env="BACC_HOST")] = "127.0.0.1",
    metrics_port: Annotated[
        int,
        flag(
            "The port for Prometheus metrics. 0 picks a free port.",
            env="BACC_METRICS_PORT",
            min=0,
            max=65535,
        ),
    ] = 0,
    threads: Annotated[
        int | None,
        flag(
            "The threads for BLAS, PyTorch and ONNX Runtime. By default, the CPU quota.",
            env="BACC_THREADS",
            min=1,
        ),
    ] = None,
    drain_timeout: Annotated[
        float,
        flag("The seconds allowed for finishing work after SIGTERM.", env="BACC_DRAIN_TIMEOUT"),
    ] = 5.0,
    insecure: Annotated[
        bool,
        flag(
            "Allow listening on an address other than loopback without a token.",
            "Access",
            "BACC_INSECURE",
            names=["--insecure"],
        ),
    ] = False,
    tls_mutual: Annotated[
        bool,
        flag(
            "Require callers to present a certificate (mutual TLS).",
            "Access",
            "BACC_TLS_MUTUAL",
            names=["--tls-mutual"],
        ),
    ] = False,
) -> "ServerConfig":
    """Build a service's configuration from its flags, and set up logging and thread limits."""
    from bacc_common.service.server import ServerConfig

    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s")
    logging.getLogger("bacc").setLevel(logging.INFO)
    limit_threads(threads)
    return ServerConfig(
        host=host,
        metrics_port=metrics_port,
        access=replace(access, mutual=tls_mutual),
        insecure=insecure,
        limits=limits,
        drain_timeout=check_amount("--drain-timeout", drain_timeout),
    )


_Port = Annotated[
    int, flag("The port for gRPC. 0 picks a free port.", env="BACC_PORT", min=0, max=65535)
]


@with_flags(config=server_flags)
def master(
    config: "ServerConfig",
    port: _Port = DEFAULT_PORT,
    http_port: Annotated[
        int | None,
        flag(
            "Also serve the Open Inference Protocol over HTTP, on this port.",
            env="BACC_HTTP_PORT",
            min=0,
            max=65535,
        ),
    ] = None,
    store: Store = DEFAULT_STORE,
) -> None:
    """Run a master, which takes clients' jobs and spreads them over the workers."""
    from bacc_common.service.server import run_service
    from bacc_master.api.lifecycle import serve_master

    run_service(serve_master(replace(config, port=port), store, http_port=http_port))


_SOURCES = "[NAME=]SOURCE[:ATTRIBUTE]"


@with_flags(config=server_flags)
def worker(
    config: "ServerConfig",
    master: _Master = DEFAULT_ADDRESS,
    port: _Port = 0,
    name: Annotated[
        str | None,
        flag(
            "A unique name for this worker, in which {host} stands for the host name.",
            env="BACC_NAME",
        ),
    ] = None,
    advertise: Annotated[
        str | None,
        flag(
            "The host name or IP address at which masters can reach this worker.",
            env="BACC_ADVERTISE",
        ),
    ] = None,
    function: Annotated[
        list[str] | None,
        flag(
            "Serve the functions of a module, a .py file or an .onnx file. Repeatable.",
            env="BACC_FUNCTION",
            metavar=_SOURCES,
        ),
    ] = None,
    weights: Annotated[
        list[str] | None,
        flag(
            "A safetensors file with the weights of a PyTorch function. Repeatable.",
            env="BACC_WEIGHTS",
            metavar="NAME=FILE",
        ),
    ] = None,
    model: Annotated[
        list[str] | None,
        flag(
            "A callable that builds a PyTorch model, for training. Repeatable.",
            env="BACC_MODEL",
            metavar=_SOURCES,
        ),
    ] = None,
    delay: Annotated[
        str,
        flag(
            "Emulate a straggler by waiting before each task. Give the seconds, and then any of "
            "exponential=MEAN, pareto=SHAPE, never=CHANCE and seed=N, as in 0.1,exponential=0.5.",
            env="BACC_DELAY",
        ),
    ] = "0",
    concurrency: Annotated[
        int,
        flag(
            "How many tasks to compute at once, each in its own process.",
            env="BACC_CONCURRENCY",
            min=1,
        ),
    ] = 1,
    function_version: Annotated[
        str | None,
        flag(
            "The version to report for this worker's functions. By default, a hash of their code "
            "and weights.",
            env="BACC_FUNCTION_VERSION",
        ),
    ] = None,
    max_batch: Annotated[
        int | None,
        flag(
            "The most items in one call, for functions that do not declare max_batch. It turns on "
            "dynamic batching.",
            env="BACC_MAX_BATCH",
        ),
    ] = None,
    task_timeout: Annotated[
        float | None,
        flag(
            "Kill a call after this many seconds, for functions that do not declare a timeout.",
            env="BACC_TASK_TIMEOUT",
        ),
    ] = None,
    no_split: Annotated[
        bool,
        flag(
            "Pass each request whole, in one call, to functions that do not declare split.",
            env="BACC_NO_SPLIT",
            names=["--no-split"],
        ),
    ] = False,
    store: Annotated[
        Path | None,
        flag(
            "Map this worker's shares of datasets from files in a folder, instead of holding "
            "them in memory. They are only a cache.",
            env="BACC_STORE",
            metavar="DIR",
        ),
    ] = None,
) -> None:
    """Run a worker, which registers with the masters and computes their tasks."""
    from bacc_common.service.server import run_service
    from bacc_worker.lifecycle import WorkerConfig, serve_worker

    if max_batch is not None:
        check_count("--max-batch", max_batch)
    if task_timeout is not None:
        check_amount("--task-timeout", task_timeout, zero=False)
    settings = WorkerConfig(
        master=check_addresses(master),
        name=name,
        advertise=advertise,
        code=Code(function or (), weights or (), model or ()),
        delay=parse_delay(delay),
        concurrency=concurrency,
        version=check_name("version", function_version) if function_version else None,
        defaults=CallSettings(max_batch, task_timeout, split=False if no_split else None),
        store=store,
    )
    run_service(serve_worker(replace(config, port=port), settings))


@with_flags(access=access_flags)
def status(access: Access, master: _Master = DEFAULT_ADDRESS, as_json: Json = False) -> None:
    """Show a cluster's workers, what they can compute, and its datasets."""
    with Client(master, token=access.token, tls=access.tls) as client:
        state = client.status()
    if as_json:
        print_json("status", asdict(state))
        return
    print(f"{len(state.workers)} workers, {state.jobs_in_flight} jobs in flight")
    if state.workers:
        rows = [
            (w.name, w.address, w.metrics_url, f"{w.lateness:.0%}", "yes" if w.busy else "no")
            for w in state.workers
        ]
        print_table(("Worker", "Address", "Metrics", "Late", "Busy"), rows, left=3)
        for kind in "functions", "models":
            names = sorted({name for worker in state.workers for name in getattr(worker, kind)})
            print(f"{kind.capitalize()}: {', '.join(names) or 'none'}")
        versions = Counter(pair for w in state.workers for pair in w.function_versions.items())
        own = [
            (*pair, str(count)) for pair, count in sorted(versions.items()) if pair[1] != BUILT_IN
        ]
        if own:
            print_table(("Function", "Version", "Workers"), own, left=2)
    if state.datasets:
        columns = ("Dataset", "Scheme", "Items", "Blocks", "Shares", "Held", "Spare", "MiB")
        print_table(columns, map(_dataset_row, state.datasets), left=2)


def _dataset_row(dataset: DatasetStatus) -> list[str]:
    counts = dataset.items, dataset.blocks, dataset.shares, dataset.held
    spare = str(dataset.spare) if dataset.spare >= 0 else "too few"
    return [dataset.name, dataset.scheme, *map(str, counts), spare, f"{dataset.bytes / 2**20:.1f}"]
