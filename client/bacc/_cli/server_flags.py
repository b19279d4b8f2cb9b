"""The flags that `bacc master` and `bacc worker` share: where to listen, access and limits."""

import logging
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, Any

from bacc._cli.flags import access_flags, flag, from_environment, parse_size, with_flags
from bacc_common.batch.checks import check_amount
from bacc_common.service.limits import Limits
from bacc_common.service.resources import limit_threads
from bacc_common.transport.access import Access

if TYPE_CHECKING:
    from bacc_common.service.server import ServerConfig

_DEFAULTS = Limits()


def _size(name: str, text: str, shown: str = "") -> Any:
    shown = shown or f"{getattr(_DEFAULTS, name) / 2**30:g}GiB"
    return flag(text, "Limits", metavar="SIZE", show_default=shown)


@from_environment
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
        int, flag("The most axes that a tensor may have.", "Limits")
    ] = _DEFAULTS.max_rank,
    max_jobs: Annotated[
        int, flag("The most jobs that may be running or queued.", "Limits")
    ] = _DEFAULTS.max_jobs,
    stall_timeout: Annotated[
        float, flag("The most seconds between two chunks of a transfer.", "Limits")
    ] = _DEFAULTS.stall_timeout,
    job_timeout: Annotated[
        float, flag("The most seconds for a job that has no deadline.", "Limits")
    ] = _DEFAULTS.job_timeout,
    max_requests: Annotated[
        int | None,
        flag(
            "The most requests in flight, counting jobs and dynamically batched requests.",
            "Limits",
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
    given = {name: value for name, value in locals().items() if value not in (None, "")}
    return Limits(**given | {name: parse_size(given[name]) for name in given if "bytes" in name})


@with_flags(access=access_flags, limits=limit_flags)
@from_environment
def server_flags(
    access: Access,
    limits: Limits,
    host: Annotated[str, flag("The address to listen on.")] = "127.0.0.1",
    metrics_port: Annotated[
        int,
        flag(
            "The port for Prometheus metrics. 0 picks a free port.",
            min=0,
            max=65535,
        ),
    ] = 0,
    threads: Annotated[
        int | None,
        flag(
            "The threads for BLAS, PyTorch and ONNX Runtime. By default, the CPU quota.",
            min=1,
        ),
    ] = None,
    drain_timeout: Annotated[
        float,
        flag("The seconds allowed for finishing work after SIGTERM."),
    ] = 5.0,
    insecure: Annotated[
        bool,
        flag(
            "Allow listening on an address other than loopback without a token.",
            "Access",
            names=["--insecure"],
        ),
    ] = False,
    tls_mutual: Annotated[
        bool,
        flag(
            "Require callers to present a certificate (mutual TLS).",
            "Access",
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


Port = Annotated[
    int, flag("The port for gRPC. 0 picks a free port.", env="BACC_PORT", min=0, max=65535)
]
