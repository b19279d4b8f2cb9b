import asyncio

import numpy as np

from bacc_common.service.limits import Limits, Usage
from bacc_common.service.metrics import MetricRegistry
from bacc_common.service.server import ServerConfig
from bacc_master.metrics import Metrics
from bacc_master.workers import registry
from bacc_master.workers.engine import ClusterEngine
from bacc_proto.master_pb2 import HeartbeatRequest
from bacc_proto.worker_pb2 import WorkRequest


def test_a_worker_whose_heartbeats_wait_stays_for_as_long_as_it_replies(client, monkeypatch):
    monkeypatch.setattr(registry, "SILENCE", 1.0)
    port = int(client.status().workers[0].address.rpartition(":")[2])
    request = WorkRequest(call={"function": "sin"})

    async def stays_and_then_goes():
        metrics = Metrics(MetricRegistry())
        known = registry.Registry(ServerConfig(), metrics, ClusterEngine(metrics, Usage(Limits())))
        known.heartbeat(HeartbeatRequest(name="w", port=port), "ipv4:127.0.0.1:1")
        [worker], sweep = known.workers, asyncio.create_task(known.sweep())
        for _ in range(20):
            await worker.work(request, {"input": np.ones(2)}, lambda *_: None)
            await asyncio.sleep(0.1)
        assert known.workers == [worker]
        async with asyncio.timeout(10):
            while known.workers:
                await asyncio.sleep(0.1)
        sweep.cancel()
        await known.close()

    asyncio.run(stays_and_then_goes())
