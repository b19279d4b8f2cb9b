"""Start, freeze and end the processes of a benchmark, where a `LocalCluster` cannot."""

import os
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from signal import SIGCONT, SIGKILL, SIGSTOP
from tempfile import TemporaryDirectory
from typing import Any

import psutil

import bacc

_ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


class Program:
    """A Python module that runs on one thread, with all that it starts, until `stack` closes."""

    def __init__(self, stack: ExitStack, module: str, *arguments: str, **variables: str) -> None:
        # What a killed program leaves behind, such as its sockets, goes with this folder.
        folder = stack.enter_context(TemporaryDirectory(prefix="", ignore_cleanup_errors=True))
        self._log = Path(folder, "log")
        with self._log.open("wb") as log:
            self._process = psutil.Popen(
                [sys.executable, "-m", module, *arguments],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                env=os.environ | _ONE_THREAD | {"TMPDIR": folder} | variables,
            )
        self._family: set[psutil.Process] = {self._process}
        stack.callback(self._end)

    def check(self) -> None:
        """Raise an error with the program's last output if it has ended."""
        if self._process.poll() is not None:
            output = self._log.read_text(errors="replace")[-4000:]
            raise RuntimeError(f"{' '.join(self._process.args)} has ended:\n{output}")

    def signal(self, number: int) -> None:
        """Send a signal to the process and its descendants."""
        for process in self._running():
            with suppress(psutil.NoSuchProcess):
                process.send_signal(number)

    def _running(self) -> list[psutil.Process]:
        """The process and its descendants, including those that it has left as orphans."""
        with suppress(psutil.NoSuchProcess):
            self._family.update(self._process.children(recursive=True))
        return [process for process in self._family if process.is_running()]

    def _end(self) -> None:
        """Kill the whole family, which is paused first so that none replaces another."""
        self.signal(SIGSTOP)
        for process in self._running():
            with suppress(psutil.NoSuchProcess):
                # Python's tracker removes the others' semaphores, and then ends by itself.
                is_tracker = "multiprocessing.resource_tracker" in " ".join(process.cmdline())
                process.send_signal(SIGCONT if is_tracker else SIGKILL)
        self._process.wait()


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
        os.kill(pid, SIGSTOP)
    try:
        yield
    finally:
        for pid in pids:
            os.kill(pid, SIGCONT)


def is_isolated() -> bool:
    """Whether loopback is the only interface, apart from tunnels that every namespace gets."""
    tunnels = ("tunl", "sit", "gre", "erspan", "ip_vti", "ip6")
    return all(name == "lo" or name.startswith(tunnels) for _, name in socket.if_nameindex())


def isolate() -> None:
    """Start this command again in a network namespace with only loopback, unless it is in one.

    Ray makes that necessary. It listens on every interface whatever host it is given, and it asks
    the clouds' metadata addresses where it is even with its usage statistics off.
    """
    if not is_isolated():
        script, command = 'ip link set lo up && exec "$@"', [sys.executable, *sys.orig_argv[1:]]
        os.execvp("unshare", ["unshare", "-rn", "sh", "-c", script, "sh", *command])


@contextmanager
def running_ray(cpus: int) -> Iterator[Any]:
    """Run Ray with that many CPUs, and yield the `ray` module. Call `isolate` first."""
    os.environ["RAY_USAGE_STATS_ENABLED"] = "0"
    import ray

    ray.init(
        num_cpus=cpus, include_dashboard=False, _node_ip_address="127.0.0.1", log_to_driver=False
    )
    try:
        yield ray
    finally:
        ray.shutdown()
