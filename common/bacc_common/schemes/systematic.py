"""Raw blocks for K workers, convex mixes of neighbouring blocks for the spare ones."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from bacc_common.coding.affine import looks_affine, unseen_kink
from bacc_common.coding.arrange import embed
from bacc_common.coding.grouping import Grouping
from bacc_common.coding.kriging import kriging_weights, squared_distances
from bacc_common.coding.sample import Sample, take_sample
from bacc_common.coding.units import standardised
from bacc_common.data.arrays import Array
from bacc_common.schemes.base import Prediction, Replies, Scheme

_NEIGHBOURS = 24  # answered shares of other groups that help to decode a lost item
_SLAB_ITEMS = 1024  # they are sought among this many items
_SLAB_VALUES = 2**22


class Systematic(Scheme):
    name = "systematic"
    sends_raw_blocks = True

    def _encoder(self) -> Array:
        mixes = itertools.islice(self._mixes(), self.workers - self.blocks)
        return np.vstack([np.eye(self.blocks), *mixes])

    def _mixes(self) -> Iterator[Array]:
        """First means that cover every block once, then ever finer steps between neighbours."""
        blocks = np.eye(self.blocks)
        runs = min(self.workers - self.blocks, -(-self.blocks // 2))
        for run in np.array_split(blocks, runs):
            yield run.mean(axis=0)
        for left in range(1, self.blocks - 1, 2):
            yield (blocks[left] + blocks[left + 1]) / 2
        for level in itertools.count(2):
            for step in np.arange(1, 2**level, 2) / 2**level:
                for left in range(max(self.blocks - 1, 1)):
                    yield (1 - step) * blocks[left] + step * blocks[(left + 1) % self.blocks]

    def decode(self, grouping: Grouping, replies: Replies) -> Array:
        values, lost = self.copy_raw(grouping, replies)
        shares = list(replies)
        survivors = [shares[row] for row in self.distinct(shares)]
        tables = [replies[share] for share in survivors]
        solver = self._solver(survivors, lost)
        if solver and self._may_solve(take_sample(grouping, tables), survivors, solver):
            for block, weights in solver.items():
                solved = sum(
                    float(w) * table for w, table in zip(weights, tables, strict=True) if w
                )
                grouping.put(values, slice(None), np.asarray(solved)[None], [block])
            lost = [block for block in lost if block not in solver]
        if lost:
            self._interpolate(grouping, survivors, tables, lost, values)
        return values

    def cross_check(
        self, sample: Sample, survivors: Sequence[int], values: Array
    ) -> Prediction | None:
        """Replies that look affine make any prediction look sure, yet a kink may be unseen."""
        prediction = super().cross_check(sample, survivors, values)
        rows = self.distinct(survivors)
        shares = [survivors[row] for row in rows]
        solver = self._solver(shares, sorted({*range(self.blocks)} - self.sources(shares).keys()))
        distinct = replace(sample, replies=sample.replies[:, rows])
        if prediction and solver and self._may_solve(distinct, shares, solver):
            prediction[1][:, next(iter(solver))] += unseen_kink(sample)
        return prediction

    def _solver(self, survivors: list[int], lost: list[int]) -> dict[int, Array]:
        """The weights of each lost block that is a linear combination of the survivors' shares."""
        if not lost:
            return {}
        inverse = np.linalg.pinv(self.encoder[survivors], rtol=1e-9)
        inverse[np.abs(inverse) < 1e-12] = 0
        reached = np.diagonal(inverse @ self.encoder[survivors])
        return {block: inverse[block] for block in lost if reached[block] > 1 - 1e-9}

    def _may_solve(self, sample: Sample, survivors: list[int], solver: dict[int, Array]) -> bool:
        block, weights = next(iter(solver.items()))
        return looks_affine(sample, self.encoder[survivors], self.encoder[block], weights)

    def _interpolate(
        self,
        grouping: Grouping,
        survivors: list[int],
        tables: list[Array],
        lost: list[int],
        values: Array,
    ) -> None:
        """Decode the `lost` blocks in input space, a slab of groups at a time."""
        # A group of narrow items spans their space by itself, and needs no help from others.
        borrow = grouping.width > 2 and grouping.groups > 1
        items = min(_SLAB_ITEMS if borrow else 16 * _SLAB_ITEMS, _SLAB_VALUES // values.shape[1])
        step = max(items // max(self.blocks, len(survivors) ** 2 // 16), 1)
        for start in range(0, grouping.groups, step):
            groups = slice(start, start + step)
            index = grouping.index(groups).T
            points = grouping.items[index.ravel()]
            blocks = (embed(points) if borrow else standardised(points)).reshape(*index.shape, -1)
            shares = self.encoder[survivors] @ blocks
            replies = np.stack([table[groups] for table in tables], axis=1)
            if borrow:
                shares, replies = _with_neighbours(shares, replies, blocks[:, lost])
            results = kriging_weights(shares, blocks[:, lost]).astype(replies.dtype) @ replies
            grouping.put(values, groups, results.swapaxes(0, 1), lost)


def _with_neighbours(shares: Array, replies: Array, targets: Array) -> tuple[Array, Array]:
    """Extend each group's shares and replies by those of other groups nearest to its targets."""
    groups, own, _ = shares.shape
    extra = min(_NEIGHBOURS, (groups - 1) * own)
    pool = shares.reshape(groups * own, -1)
    wanted = targets.reshape(-1, targets.shape[2])
    distances = squared_distances(wanted, pool.astype(wanted.dtype))
    nearest = distances.reshape(groups, -1, groups, own).min(axis=1)
    nearest[np.arange(groups), np.arange(groups)] = -1
    chosen = np.argpartition(nearest.reshape(groups, -1), own + extra - 1)[:, : own + extra]
    return pool[chosen], replies.reshape(groups * own, -1)[chosen]
