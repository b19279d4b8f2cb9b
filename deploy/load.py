"""A few audited jobs and queries a second, so that the dashboard has something to show."""

import itertools
import os
import signal
import threading

import numpy as np

import bacc

stop = threading.Event()
for number in signal.SIGTERM, signal.SIGINT:
    signal.signal(number, lambda *_: stop.set())

random = np.random.default_rng(0)
jobs = itertools.product(["berrut", "spline", "systematic"], [("xsinx", ()), ("softmax", (4,))])

with bacc.Client(os.environ["BACC_MASTER"]) as client:
    for scheme, (function, shape) in itertools.cycle(jobs):
        if stop.wait(0.25):
            break
        try:
            x, status = random.normal(size=(512, *shape)), client.status()
            wait_for = max(len(status.workers) - 2, 1)
            client.compute(function, x, scheme=scheme, wait_for=wait_for, deadline=1, audit=32)
            shares = {data.name: data.shares for data in status.datasets}
            if "demo" not in shares:
                client.put("demo", random.normal(size=(4096, 16)))
            elif shares["demo"] != len(status.workers):
                client.dataset("demo").reshard()
            client.dataset("demo").compute("dot", params={"v": random.normal(size=16)}, deadline=1)
        except bacc.BaccError as error:
            print(error)
