"""Which worker should hold which share of a dataset.

Masters do not consult each other. From the same reports they make the same choices, and a share
that two of them have placed differently only costs the time to load it.
"""

from collections import Counter
from collections.abc import Callable, Collection, Mapping
from typing import TypeVar

from bacc_common.wire import datasets
from bacc_proto.dataset_pb2 import DatasetInfo

W = TypeVar("W")

Need = Callable[[DatasetInfo, Collection[int]], bool]
"""A predicate that says whether a query can do with these shares."""


def decodable(info: DatasetInfo, shares: Collection[int]) -> bool:
    return datasets.spare_shares(info, shares) >= 0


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
    info: DatasetInfo, held: Mapping[W, Collection[int]], takers: list[W], need: Need | None
) -> list[tuple[W, int]]:
    """Return which shares to load on which of the `takers`.

    A worker without a share gets a vacant one, or else one that shares its worker with another. A
    worker gets a second share only if a query has a `need` that is not met otherwise.
    """
    chosen, loads = holders(held), Counter({worker: len(own) for worker, own in held.items()})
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

    while takers and (vacant or crowded):
        worker = min(takers, key=loads.__getitem__)
        if loads[worker]:
            if not (vacant and need) or need(info, chosen):
                break
            # The last workers tend to have coded shares, which idle while the others are prompt.
            worker = min(reversed(takers), key=loads.__getitem__)
        share = min(vacant, key=urgency) if vacant else crowded[0]
        (vacant or crowded).remove(share)
        copies[datasets.raw_block(info, share)] += 1
        chosen[share] = worker
        loads[worker] += 1
        plan.append((worker, share))
    return plan
