"""The benchmark's Compose project, and what Docker can do to one of its containers."""

import json
import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

PROJECT = f"bacc-real-work-{os.getpid()}"
FILES = ["docker-compose.yml", "benchmarks/real_work/compose.yml"]
QUOTA_MICROSECONDS, PERIOD_MICROSECONDS = 1500, 10_000
"""A container's CPU time in each period: 15% of a core, so that eight leave two cores some room."""
_FREEZE_TRIES = 20


def docker(*arguments: str, **variables: str) -> str:
    """Run Docker with more environment variables, and return its output.

    Under cgroup v1, runc gives up on a pause if the container's processes are slow to stop, as they
    can be under a quota. It leaves the container running, and expects its caller to try again.
    """
    for _ in range(_FREEZE_TRIES):
        done = subprocess.run(
            ["docker", *arguments], capture_output=True, text=True, env=os.environ | variables
        )
        if not (done.returncode and "unable to freeze" in done.stderr):
            break
        print("Docker could not pause a container", flush=True)
    if done.returncode:
        raise RuntimeError(f"docker {' '.join(arguments)} failed:\n{done.stdout}{done.stderr}")
    return done.stdout.strip()


@dataclass(frozen=True)
class Container:
    """A container of the project. The benchmark reaches it on the project's bridge network."""

    id: str
    address: str

    def limit(self, slowdown: int = 1) -> None:
        """Apply the CPU quota. Linux takes none under 1 ms, so a slowdown lengthens the period."""
        period = f"--cpu-period={slowdown * PERIOD_MICROSECONDS}"
        docker("update", f"--cpu-quota={QUOTA_MICROSECONDS}", period, self.id)

    def restart(self) -> None:
        """Start a killed container again, without a quota, so that it is soon ready."""
        docker("update", "--cpu-quota=-1", self.id)
        docker("start", self.id)
        if _inspect(self.id) != [self]:
            raise RuntimeError(f"the container {self.id} came back with another address")

    def memory(self) -> int:
        """The bytes of its processes and their shared memory, without the cache of files."""
        script = "cd /sys/fs/cgroup; cat memory.stat 2>/dev/null || cat memory/memory.stat"
        stat = dict(map(str.split, docker("exec", self.id, "sh", "-c", script).splitlines()))
        return int(stat.get("anon") or stat["rss"]) + int(stat["shmem"])


class Project:
    """The Compose project, with the folder `data` mounted in its containers."""

    def __init__(self, data: Path) -> None:
        self._data = str(data.resolve())

    @contextmanager
    def images(self) -> Iterator[None]:
        """Build the images from the checkout, and remove them afterwards."""
        plain = ["compose", f"--project-name={PROJECT}", f"--file={FILES[0]}"]
        built = docker(*plain, "config", "--images", "worker").split()
        [worker], machine = [name for name in built if "-worker:" in name], f"{PROJECT}-machine"
        try:
            docker(*plain, "build", "master", "worker")
            argument = f"--build-arg=WORKER_IMAGE={worker}"
            docker("build", argument, f"--tag={machine}", "benchmarks/real_work")
            yield
        finally:
            docker("rmi", "--force", machine, *built)

    @contextmanager
    def running(self, *services: str, function: str = "") -> Iterator[list[list[Container]]]:
        """Start the services, whose workers serve `function`, and yield each one's containers."""
        try:
            self._compose("up", "--detach", "--no-build", *services, BENCHMARK_FUNCTION=function)
            yield [_inspect(*self._compose("ps", "--quiet", name).split()) for name in services]
        finally:
            try:
                self._compose("down", "--volumes", "--timeout=0")
            except RuntimeError as error:  # Docker can keep a killed container's endpoint
                print(f"The results stand, but cleaning up failed: {error}", file=sys.stderr)

    def _compose(self, *arguments: str, **variables: str) -> str:
        flags = [f"--project-name={PROJECT}", *(f"--file={file}" for file in FILES)]
        variables |= {"BENCHMARK_DATA": self._data, "BACC_TOKEN": ""}
        return docker("compose", *flags, *arguments, **variables)


def _inspect(*ids: str) -> list[Container]:
    return [
        Container(found["Id"], network["IPAddress"])
        for found in json.loads(docker("inspect", *ids))
        for network in found["NetworkSettings"]["Networks"].values()
    ]
