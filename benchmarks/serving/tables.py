"""The serving tables. Each function returns a header and its rows, and tunes Mosec as it goes."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import numpy as np

from benchmarks import harness
from benchmarks.serving import models, texts, wrk
from benchmarks.serving.servers import PROCESSES, Endpoint, Servers

Table = list[list[str]]

_TARGET_MS = 50
_SPEED_UPS = 1000, 2000
_PEAK_WINDOW = 0.1  # seconds


def rate(servers: Servers, quick: bool) -> Table:
    """Requests a second. With one connection, Mosec also tries its shortest batch wait."""
    loaded = _tuned(servers, 128)
    alone = [*dict.fromkeys([*loaded, servers.mosecs[0]])]
    loads = (1, alone, 0.5), (16, _tuned(servers, 16), 1), (128, loaded, 2), (1024, loaded, 1.5)
    rows = {endpoint.name: [endpoint.name] for endpoint in loaded}
    for connections, endpoints, seconds in loads:
        send = partial(wrk.numbers_rate, connections=connections, seconds=0.5 if quick else seconds)
        rates = harness.in_turns(endpoints, 1 if quick else 3, send)
        for name, row in rows.items():
            row.append(f"{max(np.median(rates[own]) for own in rates if own.name == name):,.0f}")
    header = ["Server", *(f"{count:,} connection{'s' * (count > 1)}" for count, _, _ in loads)]
    return [header, *rows.values()]


def minilm(servers: Servers, quick: bool) -> Table:
    """Texts a second, for 128 connections. Mosec's wait is chosen on the short texts."""
    short, mixed = texts.short_texts(4000), texts.mixed_texts(4000)
    mosec = _best(servers.mosecs, lambda own: wrk.texts_rate(own, short, 0.4, 1.2))
    rows = {endpoint: [endpoint.name] for endpoint in (servers.ours, mosec)}
    # The machine's speed drifts by more than the servers differ on short texts, so those need many
    # rounds. A batch that is padded to a long text takes seconds, so the mixture needs a long one.
    for lines, rounds, warm_up, seconds in (short, 9, 0.6, 2.5), (mixed, 1, 3, 14):
        seconds /= 3 if quick else 1
        send = partial(wrk.texts_rate, texts=lines, warm_up=warm_up, seconds=seconds)
        for endpoint, rates in harness.in_turns(rows, 1 if quick else rounds, send).items():
            spread = f" ({min(rates):,.0f}–{max(rates):,.0f})" if len(rates) > 1 else ""
            rows[endpoint].append(f"{np.median(rates):,.0f}{spread}")
    return [["Server", "Short texts", "One in 20 long"], *rows.values()]


def stalls(servers: Servers, quick: bool) -> Table:
    """Latency when one call in 200 stalls, under Poisson arrivals at a third of Mosec's capacity.

    About one request in 200 is in a stalled call, so the p99 shows the requests that wait behind
    such calls, and the p99.9 the calls themselves.
    """
    capacities = [_trial_rate(endpoint, 128) for endpoint in _tuned(servers, 128)]
    arrivals = round(capacities[1] / 3, -1)
    times = harness.poisson_arrivals(arrivals, 1 if quick else 8)
    rows = [["Arrivals/s", "Server", "Load, of its capacity", "p50, ms", "p99, ms", "p99.9, ms"]]
    for endpoint, capacity in zip(_tuned(servers, 16), capacities, strict=True):
        latencies = wrk.replay(endpoint, times, 2 * models.STALL_SECONDS, stalls=True)
        found = (1e3 * harness.percentile(latencies, percent) for percent in (50, 99, 99.9))
        cells = (f"{ms:,.1f}" if math.isfinite(ms) else "no answer" for ms in found)
        rows.append([f"{arrivals:,.0f}", endpoint.name, f"{arrivals / capacity:.0%}", *cells])
    return rows


def bursts(servers: Servers, quick: bool, trace: Path) -> Table:
    """The part of a trace's requests that is answered in time. Its first column has their times.

    Mosec's wait, and then its way to shed load, are chosen on a replay at the highest speed.
    """
    stamps = np.loadtxt(trace, "datetime64[ns]", delimiter=",", skiprows=1, usecols=0)
    arrivals = (np.sort(stamps - stamps.min()) / np.timedelta64(1, "s"))[: 1000 if quick else None]
    trial = partial(_part_in_time, times=arrivals / max(_SPEED_UPS))
    mosec = _best(servers.mosecs, trial)
    # The capacities are about as many requests as are served in 20 and in 30 ms.
    ways = {"timeout": _TARGET_MS}, *({"capacity": n * PROCESSES["emulated"]} for n in (32, 56))
    shedding = _best([servers.start_mosec(mosec.wait_ms, **way) for way in ways], trial)
    body = f'{servers.ours.body[:-1]},"parameters":{{"deadline":{_TARGET_MS / 1000}}}}}'
    with_deadline = replace(servers.ours, setting=f"deadline {_TARGET_MS} ms", body=body)
    rows = {own: [own.name, own.setting] for own in (servers.ours, with_deadline, mosec, shedding)}
    header = ["Server", "Setting"]
    for times in (arrivals / speed_up for speed_up in _SPEED_UPS):
        peak = max(np.searchsorted(times, times + _PEAK_WINDOW) - np.arange(len(times)))
        header.append(f"Mean {len(times) / times[-1]:,.0f}/s, peak {peak / _PEAK_WINDOW:,.0f}/s")
        parts = harness.in_turns(rows, 1 if quick else 2, partial(_part_in_time, times=times))
        for endpoint, row in rows.items():
            row.append(f"{np.mean(parts[endpoint]):.1%}")
    return [header, *rows.values()]


def _part_in_time(endpoint: Endpoint, times: np.ndarray) -> float:
    target = _TARGET_MS / 1000
    return float(np.mean(wrk.replay(endpoint, times, patience=target) <= target))


@cache
def _trial_rate(endpoint: Endpoint, connections: int) -> float:
    return wrk.numbers_rate(endpoint, connections, 0.8)


def _tuned(servers: Servers, connections: int) -> list[Endpoint]:
    """bacc and Mosec, each warmed up and with its best setting for so many connections."""
    trial = partial(_trial_rate, connections=connections)
    return [_best(settings, trial) for settings in ([servers.ours], servers.mosecs)]


def _best(settings: Sequence[Endpoint], score: Callable[[Endpoint], float]) -> Endpoint:
    """Try each of a server's settings once, print the scores, and return the best setting."""
    scores = {endpoint: score(endpoint) for endpoint in settings}
    print("; ".join(f"{own.setting}: {value:.4g}" for own, value in scores.items()), flush=True)
    return max(scores, key=scores.__getitem__)
