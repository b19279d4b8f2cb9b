"""Searches on a simulated cluster, which count how often each row of each block is covered."""

from collections import namedtuple

import numpy as np

from bacc_master.scheduler.search import Hits, Holder, Search
from bacc_master.scheduler.simulated import Behaviour
from bacc_master.scheduler.spec import JobSpec

ROWS = 40
Searched = namedtuple("Searched", "counts seconds windows search")


async def search(simulation, workers, blocks, seconds, coded=True, deadline=None, window=ROWS):
    """Worker i holds share i. The shares beyond the blocks are parities, or else replicas."""
    cluster, counts, windows = simulation.cluster, np.zeros((blocks, ROWS), int), []
    holders = {
        share: Holder(worker, None if coded and share >= blocks else share % blocks)
        for share, worker in enumerate(workers)
    }
    spec = JobSpec(simulation.models["search"], "search", cluster.now())
    source = Search(spec, deadline, holders, blocks, range(ROWS), (1, 1), window)

    def outcome(task):
        work = task.work
        assert workers[work.source].number == task.worker
        reply = {"products": np.full((task.size, 1), work.rows[0][0])} if work.is_dense else {}
        if work.is_ranked:
            reply |= dict.fromkeys(["places", "merits"], np.array([[holders[work.source].block]]))
        return simulation.broken.get(task.worker) or reply

    async def merge(found):
        for own in found:
            if isinstance(own, Hits):
                counts[own.reply["places"].item(), own.rows] += 1
                continue
            starts = [reply["products"][0, 0] for reply in own.replies.values()]
            assert starts == [own.rows.start] * blocks
            counts[np.ix_(own.blocks, own.rows)] += 1
            windows.append(own.rows)
            await cluster.sleep(0.001)

    await cluster.search(source, Behaviour(outcome, seconds), merge)
    return Searched(counts, cluster.now() - spec.arrived, windows, source)
