"""Run wrk in a closed loop, or in an open loop that replays a schedule of arrivals."""

import json
import os
import signal
import subprocess
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from tempfile import NamedTemporaryFile
from typing import NamedTuple

import numpy as np

from benchmarks.serving.servers import Endpoint

_SCRIPTS = Path(__file__).parent / "lua"
_TEXT_CONNECTIONS, _OPEN_LOOP_CONNECTIONS = 128, 1024
_CONNECTING_SECONDS = 0.5


class _Run(NamedTuple):
    """The answers that came in the measured part of a run."""

    rate: float
    """2xx answers a second."""
    latencies: np.ndarray
    """Of the 2xx answers, in seconds."""
    items: np.ndarray
    """For each of those, the index of its number or text."""


def numbers_rate(endpoint: Endpoint, connections: int, seconds: float) -> float:
    """Answers a second, with each connection kept busy with numbers for the emulated model."""
    arguments = endpoint.answer_pattern, 1
    warm_up = 0.25 + connections / 1024  # a slow server takes that long to answer them all once
    with endpoint.turn():
        start = time.time() + warm_up
        return _run(endpoint, "numbers.lua", arguments, 1, connections, start, seconds).rate


def texts_rate(endpoint: Endpoint, texts: Sequence[str], warm_up: float, seconds: float) -> float:
    """Answers a second, with each connection kept busy with texts from another place in a list."""
    with _file_of(map(json.dumps, texts)) as path, endpoint.turn():
        start, count = time.time() + warm_up, _TEXT_CONNECTIONS
        return _run(endpoint, "texts.lua", (path, count), count, count, start, seconds).rate


def replay(
    endpoint: Endpoint, times: np.ndarray, patience: float, *, stalls: bool = False
) -> np.ndarray:
    """Send a number at each of the times, and return the latencies, counted from those times.

    A latency is infinite if the request failed, or had no answer `patience` seconds after the last
    time. wrk's timers send up to about a millisecond late, which counts for every server.
    """
    with endpoint.turn():
        start = time.time() + _CONNECTING_SECONDS
        with _file_of(f"{start + offset:.6f}" for offset in times.tolist()) as path:
            arguments = endpoint.answer_pattern, -1 if stalls else 1, path
            seconds = times[-1] + patience
            run = _run(
                endpoint, "numbers.lua", arguments, 1, _OPEN_LOOP_CONNECTIONS, start, seconds
            )
    latencies = np.full(len(times), np.inf)
    latencies[run.items] = run.latencies
    return latencies


def _run(
    endpoint: Endpoint,
    script: str,
    arguments: Sequence[object],
    threads: int,
    connections: int,
    start: float,
    seconds: float,
) -> _Run:
    """Run wrk from now on, and keep the answers of the `seconds` after the time `start`."""
    command = ["wrk", f"--threads={threads}", f"--connections={connections}", "--timeout=30s"]
    command += [f"--duration={int(seconds) + 10}s", f"--script={_SCRIPTS / script}", endpoint.url]
    command += ["--", endpoint.body, *map(str, arguments)]
    environment = os.environ | {"LUA_PATH": f"{_SCRIPTS}/?.lua;;"}
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment) as wrk:
        time.sleep(max(0, start + seconds - time.time()))
        wrk.send_signal(signal.SIGINT)  # its own duration is in whole seconds
        report, found, log = wrk.communicate()[0].partition("LOG\n")
    if not found:
        raise RuntimeError(f"wrk failed on {endpoint.name}:\n{report}")
    broken, *entries = map(float, log.split())
    times, latencies, items = np.reshape(entries, (-1, 3)).T
    measured = (start <= times) & (times < start + seconds)
    good = measured & (latencies >= 0)
    if failures := int(broken + measured.sum() - good.sum()):  # which the rate leaves out
        print(f"{endpoint.name}, {endpoint.setting}: {failures:,} refused or failed", flush=True)
    rate = _rate(np.sort(times[good]) - start, seconds)
    return _Run(rate, latencies[good], items[good].astype(int) - 1)


def _rate(times: np.ndarray, seconds: float) -> float:
    """Answers a second, as the slope of their count over time.

    Answers come in batches, so a plain count would depend on where the run is cut. It is used only
    if the answers do not span the run.
    """
    if not len(times) or np.ptp(times) < seconds / 2:
        return len(times) / seconds
    return float(np.polyfit(times, np.arange(len(times)), 1)[0])


@contextmanager
def _file_of(lines: Iterable[str]) -> Iterator[str]:
    with NamedTemporaryFile("w") as file:
        file.writelines(f"{line}\n" for line in lines)
        file.flush()
        yield file.name
