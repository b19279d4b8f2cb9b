"""Start and freeze masters and workers as `bacc` commands, where a `LocalCluster` cannot."""

import compileall
import os
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import bacc


def start(
    stack: ExitStack, *arguments: object, env: dict[str, str] | None = None
) -> subprocess.Popen[bytes]:
    command = [sys.executable, "-m", "bacc", *map(str, arguments), "--threads=1"]
    process = stack.enter_context(
        subprocess.Popen(command, stderr=subprocess.DEVNULL, env=os.environ | (env or {}))
    )
    stack.callback(process.kill)
    return process


def release_environment(commit: str, folder: Path) -> dict[str, str]:
    """Unpack a release from git history, and return the variables with which Python imports it."""
    packages = "client", "common", "master", "proto", "worker"
    archive = subprocess.check_output(["git", "archive", commit, *packages])
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    compileall.compile_dir(folder, quiet=1)  # as pip would, or each command might do it again
    return {"PYTHONPATH": os.pathsep.join(str(folder / package) for package in packages)}


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as server:
        return int(server.getsockname()[1])


def wait_for_workers(address: str, count: int) -> None:
    with bacc.Client(address) as client:
        for _ in range(600):
            with suppress(bacc.UnavailableError):
                if len(client.status().workers) == count:
                    return
            time.sleep(0.1)
    raise TimeoutError(f"the master at {address} has not got {count} workers")


@contextmanager
def frozen(*pids: int) -> Iterator[None]:
    for pid in pids:
        os.kill(pid, signal.SIGSTOP)
    try:
        yield
    finally:
        for pid in pids:
            os.kill(pid, signal.SIGCONT)
