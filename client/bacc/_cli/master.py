"""`bacc master`."""

from dataclasses import replace
from typing import TYPE_CHECKING, Annotated

from bacc._cli.flags import flag, from_environment, with_flags
from bacc._cli.server_flags import Port, server_flags
from bacc_common.transport.channels import DEFAULT_PORT

if TYPE_CHECKING:
    from bacc_common.service.server import ServerConfig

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


@with_flags(config=server_flags)
@from_environment
def master(
    config: "ServerConfig",
    port: Port = DEFAULT_PORT,
    http_port: Annotated[
        int | None,
        flag(
            "Also serve the Open Inference Protocol over HTTP, on this port.",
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
