"""The cluster that a command uses: an existing master, or a local cluster that it starts."""

import os
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Annotated

from bacc._cli.flags import access_flags, flag, with_flags
from bacc._client import Client
from bacc._local.cluster import Callables, Functions, LocalCluster
from bacc_common.errors import InputError
from bacc_common.transport.access import Access
from bacc_worker.delays import Delay, parse_delay
from bacc_worker.functions import Code


@with_flags(access=access_flags)
def cluster_flags(
    access: Access,
    local: Annotated[
        int | None,
        flag(
            "Start a cluster with this many workers on this machine.", "Cluster", metavar="WORKERS"
        ),
    ] = None,
    master: Annotated[
        str | None,
        flag(
            "Use the running cluster with this master, instead of --local.",
            "Cluster",
            metavar="ADDRESS",
        ),
    ] = None,
    delay: Annotated[
        list[str] | None,
        flag(
            "Emulate a straggler: with 3=2.0, local worker 3 waits 2 s before each task. "
            "Repeatable.",
            "Cluster",
            metavar="N=DELAY",
        ),
    ] = None,
) -> "Cluster":
    """Choose the cluster from --local, --master or the variable BACC_MASTER."""
    if local is None and master is None:
        master = os.environ.get("BACC_MASTER")
    if (local is None) == (master is None):
        raise InputError("say where to run, with either --local WORKERS or --master ADDRESS")
    if delay and local is None:
        raise InputError("--delay is for --local workers; give others `bacc worker --delay`")
    delays = {}
    for entry in delay or ():
        number, _, text = entry.partition("=")
        if not number.isdecimal():
            raise InputError(f"--delay {entry!r} must be WORKER=DELAY, as in 3=2.0")
        delays[int(number)] = parse_delay(text)
    return Cluster(local, master, delays, access)


@dataclass(frozen=True)
class Cluster:
    """The cluster that the flags --local, --master and --delay describe."""

    local: int | None
    master: str | None
    delays: Mapping[int, Delay]
    access: Access

    @contextmanager
    def connect(self, code: Code) -> Iterator[Client]:
        """Connect to the master, or start a local cluster whose workers load `code`."""
        with ExitStack() as stack:
            if self.local is None:
                client = Client(str(self.master), token=self.access.token, tls=self.access.tls)
            else:
                cluster = _LoadingCluster(self.local, self.delays, code)
                client = Client(stack.enter_context(cluster).address)
            yield stack.enter_context(client)


class _LoadingCluster(LocalCluster):
    """A `LocalCluster` whose workers load the code from its files, as `bacc worker` does."""

    def __init__(self, workers: int, delays: Mapping[int, Delay], code: Code) -> None:
        self._source = code
        super().__init__(workers, delays=delays)

    def _pack(self, functions: Functions, models: Callables) -> Code:
        return self._source
