"""`bacc worker`."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from bacc._cli.flags import MasterAddress, flag, from_environment, with_flags
from bacc._cli.server_flags import Port, server_flags
from bacc_common.batch.checks import check_amount, check_count, check_name
from bacc_common.transport.channels import DEFAULT_ADDRESS
from bacc_common.transport.masters import check_addresses
from bacc_worker.delays import parse_delay
from bacc_worker.functions import CallSettings, Code

if TYPE_CHECKING:
    from bacc_common.service.server import ServerConfig

_SOURCES = "[NAME=]SOURCE[:ATTRIBUTE]"


@with_flags(config=server_flags)
@from_environment
def worker(
    config: "ServerConfig",
    master: MasterAddress = DEFAULT_ADDRESS,
    port: Port = 0,
    name: Annotated[
        str | None,
        flag("A unique name for this worker, in which {host} stands for the host name."),
    ] = None,
    advertise: Annotated[
        str | None,
        flag("The host name or IP address at which masters can reach this worker."),
    ] = None,
    function: Annotated[
        list[str] | None,
        flag(
            "Serve the functions of a module, a .py file or an .onnx file. Repeatable.",
            metavar=_SOURCES,
        ),
    ] = None,
    weights: Annotated[
        list[str] | None,
        flag(
            "A safetensors file with the weights of a PyTorch function. Repeatable.",
            metavar="NAME=FILE",
        ),
    ] = None,
    model: Annotated[
        list[str] | None,
        flag(
            "A callable that builds a PyTorch model, for training. Repeatable.",
            metavar=_SOURCES,
        ),
    ] = None,
    delay: Annotated[
        str,
        flag(
            "Emulate a straggler by waiting before each task. Give the seconds, and then any of "
            "exponential=MEAN, pareto=SHAPE, never=CHANCE and seed=N, as in 0.1,exponential=0.5.",
        ),
    ] = "0",
    concurrency: Annotated[
        int,
        flag(
            "How many tasks to compute at once, each in its own process.",
            min=1,
        ),
    ] = 1,
    function_version: Annotated[
        str | None,
        flag(
            "The version to report for this worker's functions. By default, a hash of their code "
            "and weights.",
        ),
    ] = None,
    max_batch: Annotated[
        int | None,
        flag(
            "The most items in one call, for functions that do not declare max_batch. It turns on "
            "dynamic batching.",
        ),
    ] = None,
    task_timeout: Annotated[
        float | None,
        flag("Kill a call after this many seconds, for functions that do not declare a timeout."),
    ] = None,
    no_split: Annotated[
        bool,
        flag(
            "Pass each request whole, in one call, to functions that do not declare split.",
            names=["--no-split"],
        ),
    ] = False,
    store: Annotated[
        Path | None,
        flag(
            "Map this worker's shares of datasets from files in a folder, instead of holding "
            "them in memory. They are only a cache.",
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
