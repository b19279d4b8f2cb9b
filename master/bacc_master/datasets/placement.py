"""Which worker should hold which share of a dataset.

Masters do not consult each other. From the same reports they make the same choices, and a share
that two of them have placed differently only costs the time to load it.
"""

from collections import Counter
from collections.abc import Callable, Collection, Mapping
from typing import TypeVar

from bacc_common.wire import datasets
from bacc_master.datasets import capacity
from bacc_proto.dataset_pb2 import DatasetInfo

W = TypeVar("W")

Need = Callable[[DatasetInfo, Collection[int]], bool]
"""A predicate that says whether a query can do with these shares."""


def decodable(info: DatasetInfo, shares: Collection[int]) -> bool:
    return capacity.spare_shares(info, shares) >= 0


def uncoded(info: DatasetInfo, shares: Collection[int]) -> bool:
    """Return whether the shares have every block uncoded, as any but an affine function needs."""
    return len({datasets.raw_block(info, share) for share in shares} - {None}) == info.blocks


def holders(held: Mapping[W, Collection[int]]) -> dict[int, W]:
    """Choose a worker for each share that is `held`: the first of those with the fewest shares."""
    chosen: dict[int, W] = {}
    for worker in sorted(held, key=lambda worker: len(held[worker])):
        for share in held[worker]:
            chosen.setdefault(share, worker)
    return chosen


def additions(
    info: DatasetInfo, held: Mapping[W, Collection[int]], candidates: list[W], need: Need | None
) -> list[tuple[W, int]]:
    """Return which shares to load on which of the `candidates`.

    A vacant share goes to a worker that is chosen for no other. It may hold a duplicate, which
    queries keep in use while the chosen worker is late. Only a query's `need` makes a worker the
    holder of a second share, and that moves on to a worker with none.
    """
    chosen = holders(held)
    loads = Counter(chosen.values())
    vacant = [share for share in range(info.shares) if share not in chosen]
    crowded = [
        share
        for worker, own in held.items()
        for share in sorted(share for share in own if chosen[share] is worker)[1:]
    ]
    blocks = [datasets.raw_block(info, share) for share in range(info.shares)] if vacant else []
    plan, copies = [], Counter(blocks[share] for share in chosen if blocks)

    def urgency(share: int) -> int:
        return 1 if blocks[share] is None else copies[blocks[share]]

    while candidates and vacant:
        worker = min(candidates, key=lambda own: (loads[own], len(held.get(own, ()))))
        if loads[worker]:
            if not need or need(info, chosen):
                break
            # The last workers tend to have coded shares, which idle while the others are prompt.
            worker = min(reversed(candidates), key=loads.__getitem__)
        vacant.remove(share := min(vacant, key=urgency))
        copies[blocks[share]] += 1
        chosen[share] = worker
        loads[worker] += 1
        plan.append((worker, share))
    idle = (worker for worker in candidates if not (loads[worker] or held.get(worker)))
    return [*plan, *zip(idle, crowded, strict=False)]
