"""The soak's jobs and merged requests, and the check of what each gets back."""

import asyncio
import itertools
import random
import re
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from functools import partial

import grpc
import numpy as np

import bacc
from tests.soak.senders import HttpSender, send_by_client, send_by_grpc

SCHEMES = "berrut", "spline", "systematic", "replication", "hedged", "auto"
KINDS = {"plain": 968, "short deadline": 20, "hangs up": 10, "bad item": 2}
"""In a thousand requests."""
_JOB_CLIENTS, _HTTP_SENDERS, _GRPC_SENDERS, _CLIENT_SENDERS = 8, 48, 12, 4
_FIRST_VALUE = 7_600_000_000
_ANY_VALUE = re.compile(r"76\d{8}")
"""Finds the requests' values in an error's text, where no port or process id looks like them."""


class Traffic:
    """Clients of one master. A job or a request follows from its number, which no other has."""

    def __init__(self, master, folder):
        self._master, self._params = master, {"folder": str(folder)}
        self._jobs, self._requests = itertools.count(), itertools.count()
        self._is_flowing = False
        self.checked = Counter()
        """The jobs by scheme, and the requests by kind."""

    @contextmanager
    def flowing(self):
        """Send until the block is left, and then raise the error of a check that has failed."""
        self._is_flowing = True
        with ThreadPoolExecutor(_JOB_CLIENTS + 1) as pool:
            clients = [pool.submit(self._run_jobs) for _ in range(_JOB_CLIENTS)]
            clients.append(pool.submit(asyncio.run, self._run_senders()))
            try:
                yield
            finally:
                self._is_flowing = False
                for client in clients:
                    client.result()

    def _run_jobs(self):
        with bacc.Client(self._master.address) as client:
            while self._is_flowing:
                self.checked[check_job(client, next(self._jobs), self._params)] += 1

    async def _run_senders(self):
        address, port = self._master.address, self._master.http_port
        async with (
            grpc.aio.insecure_channel(address, [("grpc.enable_http_proxy", 0)]) as channel,
            bacc.AsyncClient(address) as client,
        ):
            with ExitStack() as stack:
                senders = [
                    *(stack.enter_context(closing(HttpSender(port))) for _ in range(_HTTP_SENDERS)),
                    *[partial(send_by_grpc, channel)] * _GRPC_SENDERS,
                    *[partial(send_by_client, client)] * _CLIENT_SENDERS,
                ]
                await asyncio.gather(*map(self._run_sender, senders))

    async def _run_sender(self, send):
        while self._is_flowing:
            self.checked[await check_request(send, next(self._requests))] += 1


def check_job(client, number, params):
    """`auto` must be exact, and a fixed scheme as simulated. Returns the scheme."""
    x = np.random.default_rng(number).normal(size=(20 + number % 200, 1 + number % 50))
    if number % 25 == 0:  # large enough for shared memory
        x = np.resize(x, (80, 1000)) + number % 7
    scheme = SCHEMES[number % len(SCHEMES)]
    if scheme == "auto":
        result, expected = client.compute("reusing_xsinx", x, params=params), x * np.sin(x)
        assert np.array_equal(result.values, expected), f"job {number}: {result}"
        return scheme
    options = {"scheme": scheme, "blocks": 4}
    result = client.compute("reusing_xsinx", x, params=params, wait_for=6, deadline=20, **options)
    assert result.stop_reason in ("wait_for", "complete"), f"job {number}: {result}"
    lost = set(range(result.workers)) - set(result.responded)
    expected = bacc.simulate("xsinx", x, workers=result.workers, stragglers=lost, **options).values
    np.testing.assert_allclose(result.values, expected, rtol=0, atol=1e-9, err_msg=f"job {number}")
    return scheme


async def check_request(send, number):
    """It must get its own answer or its own error, and see no other's value. Returns its kind."""
    draw, value = random.Random(number), _FIRST_VALUE + number
    [kind] = draw.choices([*KINDS], [*KINDS.values()])
    moment = round(draw.uniform(0.001, 0.1), 4)  # around a request's own latency
    deadline = moment if kind == "short deadline" else None
    try:
        async with asyncio.timeout(moment if kind == "hangs up" else 30):
            reply = await send(-value if kind == "bad item" else value, deadline)
    except TimeoutError:
        assert kind == "hangs up", f"request {number}, {kind}, got no answer"
        return kind
    quoted = {*map(int, _ANY_VALUE.findall(reply.error))}
    if kind == "bad item":
        is_right = (reply.status, quoted) == (422, {value})
    elif deadline and reply.status in (429, 504):
        is_right = quoted <= {value}
    else:
        is_right = (reply.status, reply.values) == (200, [2 * value])
    assert is_right, f"request {number}, {kind}: {reply}"
    return kind
