"""The servers' processes: started with one thread each, paused, and ended with their children."""

import os
import subprocess
import sys
from contextlib import ExitStack, suppress
from pathlib import Path
from signal import SIGCONT, SIGKILL, SIGSTOP
from tempfile import TemporaryDirectory

import psutil

_ROOT = Path(__file__).parents[2]
_ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


class Program:
    """A Python module that runs, with all that it starts, until `stack` closes."""

    def __init__(self, stack: ExitStack, module: str, *arguments: object) -> None:
        # What a killed program leaves behind, such as its sockets, goes with this folder.
        folder = stack.enter_context(TemporaryDirectory(prefix="", ignore_cleanup_errors=True))
        self._log = Path(folder, "log")
        with self._log.open("wb") as log:
            self._process = psutil.Popen(
                [sys.executable, "-m", module, *map(str, arguments)],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                cwd=_ROOT,
                env=os.environ | _ONE_THREAD | {"TMPDIR": folder},
            )
        self._family: set[psutil.Process] = {self._process}
        stack.callback(self.end)

    def family(self) -> list[psutil.Process]:
        """The process and its descendants, including those that it has left as orphans."""
        with suppress(psutil.NoSuchProcess):
            self._family.update(self._process.children(recursive=True))
        return [process for process in self._family if process.is_running()]

    def check(self) -> None:
        """Raise an error with the program's last output if it has ended."""
        if self._process.poll() is not None:
            output = self._log.read_text(errors="replace")[-4000:]
            raise RuntimeError(f"{' '.join(self._process.args)} has ended:\n{output}")

    def signal(self, number: int) -> None:
        """Send a signal to the whole family."""
        for process in self.family():
            with suppress(psutil.NoSuchProcess):
                process.send_signal(number)

    def crash(self) -> None:
        """Kill only the first process, so that its children must notice by themselves."""
        self.family()
        self._process.kill()

    def resident_mib(self) -> float:
        """The resident memory of the whole family."""
        return sum(process.memory_info().rss for process in self.family()) / 2**20

    def end(self) -> None:
        """Kill the whole family, which is paused first so that none replaces another."""
        self.signal(SIGSTOP)
        for process in self.family():
            with suppress(psutil.NoSuchProcess):
                # Python's tracker removes the others' semaphores, and then ends by itself.
                is_tracker = "multiprocessing.resource_tracker" in " ".join(process.cmdline())
                process.send_signal(SIGCONT if is_tracker else SIGKILL)
        self._process.wait()
