"""The `bacc` command as real processes."""

import os
import re
import subprocess
import sys
from contextlib import suppress

from tests.support.waiting import eventually

BACC = [sys.executable, "-m", "bacc"]


def bacc_command(*arguments, env=None, **more):
    command = [*BACC, *map(str, arguments)]
    environment = {**os.environ, "OMP_NUM_THREADS": "1", **(env or {})}
    return subprocess.run(
        command, capture_output=True, text=True, timeout=150, env=environment, **more
    )


def failure(*arguments, **more):
    """The single line with which a command fails."""
    done = bacc_command(*arguments, **more)
    assert done.returncode > 0
    assert done.stdout == ""
    [line] = done.stderr.splitlines()
    return line


class Services:
    """Masters and workers, ended when the block is left. All masters have the same `store`."""

    def __init__(self, folder, store=None, prefix=()):
        self.folder, self.store = folder, store or folder / "bacc-data"
        self._prefix, self._started = prefix, []

    def __enter__(self):
        return self

    def __exit__(self, *error):
        for process in self._started:
            with suppress(ProcessLookupError):
                process.kill()
            process.wait()

    def start(self, *arguments, env=None):
        log = self.folder / f"service-{len(self._started)}.log"
        store = {"BACC_STORE": str(self.store)} if arguments[0] == "master" else {}
        with log.open("w") as file:
            process = subprocess.Popen(
                [*self._prefix, *BACC, *map(str, arguments)],
                stdout=file,
                stderr=file,
                env={**os.environ, "OMP_NUM_THREADS": "1", **store, **(env or {})},
            )
        process.log = log
        self._started.append(process)
        return process

    def master(self, *flags, port=0, env=None):
        process = self.start("master", "--port", port, *flags, env=env)
        process.port = self.port_of(process)
        process.address = f"127.0.0.1:{process.port}"
        return process

    def workers(self, count, master, *flags, env=None):
        workers = [
            self.start("worker", "--master", master.address, *flags, env=env) for _ in range(count)
        ]
        for worker in workers:
            self.wait_for_log(worker, "Registered")
            worker.port = self.port_of(worker)
        return workers

    def port_of(self, process):
        return int(self.wait_for_log(process, r"listening on \S+:(\d+),")[1])

    def wait_for_log(self, process, pattern):
        def found():
            assert process.poll() is None, process.log.read_text()
            return re.search(pattern, process.log.read_text())

        return eventually(found, 60)
