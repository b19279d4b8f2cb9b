"""One trial: a contender under load, while one of its containers is in trouble."""

import asyncio
import itertools
import math
import random
import time
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass, field
from functools import partial

import aiohttp

import bacc
from benchmarks import harness
from benchmarks.real_work.containers import Container, docker

TROUBLES = HEALTHY, THROTTLED, PAUSED, KILLED = "Healthy", "Throttled", "Paused", "Killed"
SLOWDOWN = 4
PAUSE_SECONDS, PAUSE_EVERY = 1.0, 4.0
GIVE_UP = 10.0
"""Seconds after which a request has failed."""
FAILURES = aiohttp.ClientError, OSError, bacc.BaccError
_ONSET = 0.5  # seconds of healthy load before the trouble begins
_WARM_UP = 4.0  # seconds

Check = Callable[[], float]
"""Checks a reply, after the trial, and returns the part of the request that it answers."""
Request = Callable[[int], Awaitable[Check]]
"""Sends the request of that number, and waits for its reply."""


@dataclass
class Samples:
    """The seconds of each request, which are infinite if it failed, and the part answered."""

    seconds: list[float] = field(default_factory=list)
    answered: list[float] = field(default_factory=list)

    def percentile(self, percent: float) -> float:
        return harness.percentile(self.seconds, percent)


@dataclass
class Contender:
    """A system under test, and what has been measured of it."""

    name: str
    request: Request
    containers: Sequence[Container]
    """Its eight machines. The trouble strikes the first."""
    ready: Callable[[], Awaitable[None]]
    """Returns once all of its machines are serving."""
    front_memory: Callable[[], int] = lambda: 0
    """The bytes of its master or proxy."""
    samples: dict[str, Samples] = field(default_factory=lambda: {t: Samples() for t in TROUBLES})
    memory: int = 0


Load = Callable[[Request, float, int], Awaitable[Samples]]
"""Sends requests for so many seconds. The same seed gives the same requests."""


async def one_at_a_time(request: Request, seconds: float, seed: int) -> Samples:
    """A closed loop: send the next request when the last has been answered."""
    ends, replies = time.monotonic() + seconds, []
    for number in itertools.count(1000 * seed):
        replies.append(await _timed(request, number, time.monotonic()))
        if time.monotonic() > ends:
            break
    return _checked(replies)


def poisson(rate: float) -> Load:
    """An open loop: requests arrive at random, and are timed from when they were due."""

    async def load(request: Request, seconds: float, seed: int) -> Samples:
        draw, due, tasks = random.Random(seed), time.monotonic(), []
        for number in range(int(rate * seconds)):
            due += draw.expovariate(rate)
            await asyncio.sleep(due - time.monotonic())
            tasks.append(asyncio.create_task(_timed(request, 1000 * seed + number, due)))
        return _checked(await asyncio.gather(*tasks))

    return load


async def warm_up(contender: Contender, load: Load) -> Samples:
    """Wait for a contender, apply its quotas, and return how it does when healthy and warm."""
    await contender.ready()
    for container in contender.containers:
        container.limit()
    await load(contender.request, _WARM_UP / 2, 0)
    return await load(contender.request, _WARM_UP, 0)


async def compete(contenders: Sequence[Contender], load: Load, rounds: int, seconds: float) -> None:
    """Run every trial. Contenders take turns, since the machine's speed drifts."""
    for seed, (_, trouble) in enumerate(itertools.product(range(rounds), TROUBLES), 1):
        for contender in contenders:
            await load(contender.request, 1.0, 0)  # to get over the last trial
            found = await _trial(
                contender, trouble, partial(load, contender.request, seconds, seed)
            )
            contender.samples[trouble].seconds += found.seconds
            contender.samples[trouble].answered += found.answered
            p50, p99 = (1e3 * found.percentile(percent) for percent in (50, 99))
            print(f"{trouble}, {contender.name}: p50 {p50:.0f} ms, p99 {p99:.0f} ms", flush=True)
            if seed == 1:
                machines = sum(container.memory() for container in contender.containers)
                contender.memory = machines + contender.front_memory()


async def eventually(attempt: Callable[[], Awaitable[object]]) -> None:
    """Repeat an attempt until it returns something true, for up to five minutes."""
    async with asyncio.timeout(300):
        while True:
            try:
                if await attempt():
                    return
            except FAILURES:
                pass
            await asyncio.sleep(0.2)


async def _trial(
    contender: Contender, trouble: str, load: Callable[[], Awaitable[Samples]]
) -> Samples:
    victim, loading = contender.containers[0], asyncio.ensure_future(load())
    await asyncio.sleep(_ONSET)
    if trouble == THROTTLED:
        await asyncio.to_thread(victim.limit, SLOWDOWN)
    if trouble == KILLED:
        await asyncio.to_thread(docker, "kill", victim.id)
    while trouble == PAUSED and not loading.done():
        await asyncio.to_thread(docker, "pause", victim.id)
        await asyncio.sleep(PAUSE_SECONDS)
        await asyncio.to_thread(docker, "unpause", victim.id)
        await asyncio.wait([loading], timeout=PAUSE_EVERY - PAUSE_SECONDS)
    samples = await loading
    if trouble == KILLED:
        victim.restart()
        await contender.ready()
    victim.limit()
    return samples


async def _timed(request: Request, number: int, due: float) -> tuple[float, Check]:
    try:
        async with asyncio.timeout(GIVE_UP):
            check = await request(number)
    except FAILURES:
        return math.inf, lambda: 0.0
    return time.monotonic() - due, check


def _checked(replies: Sequence[tuple[float, Check]]) -> Samples:
    return Samples([seconds for seconds, _ in replies], [check() for _, check in replies])
