"""The entry point of a `LocalCluster`'s child processes, which do not outlive their parent.

The parent writes what to run to standard input, and reads one report from standard output. This
pipe is the only place where code is pickled; none crosses the network.
"""

import ctypes
import json
import os
import pickle
import signal
import sys
import threading
import time
from contextlib import suppress
from typing import Any, TextIO

from bacc_common.errors import BaccError, describe
from bacc_common.service.server import Server, run_service

_PR_SET_PDEATHSIG = 1


def main() -> None:
    """Serve as a master or a worker, and report the ports or the failure to the parent."""
    role, parent = sys.argv[1], int(sys.argv[2])
    if role == "worker":
        _yield_on_waking()
    _die_with(parent)
    reports = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)  # what functions print must not mix with the parent's results

    def ready(server: Server) -> None:
        _report(reports, port=server.port, metrics_port=server.metrics_port)

    try:
        if role == "master":
            from bacc_master.api.lifecycle import serve_master

            config, store = pickle.load(sys.stdin.buffer), pickle.load(sys.stdin.buffer)
            run_service(serve_master(config, store, ready))
        else:
            from bacc_worker.lifecycle import serve_worker

            sys.path[:] = pickle.load(sys.stdin.buffer)
            config, worker = pickle.load(sys.stdin.buffer), pickle.load(sys.stdin.buffer)
            run_service(serve_worker(config, worker, ready))
    except Exception as error:
        known = error if isinstance(error, BaccError) else BaccError(describe(error))
        _report(reports, status=known.status, error=str(known))


def _report(reports: TextIO, **fields: Any) -> None:
    print(json.dumps(fields), file=reports, flush=True)


def _yield_on_waking() -> None:
    """Use batch scheduling, so that a waking worker does not preempt the master while it sends."""
    with suppress(AttributeError, OSError):
        os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))


def _die_with(parent: int) -> None:
    """Make this process end when the process `parent` does."""
    if sys.platform == "linux":  # works even while this process is frozen or stuck in C code
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=watch, name="bacc-orphan-watch", daemon=True).start()


if __name__ == "__main__":
    main()
