"""The systematic scheme: uncoded blocks for K workers, and coded shares for the spare workers."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from bacc_common.batch.arrays import Array
from bacc_common.codes.affine import looks_affine, unseen_kink
from bacc_common.codes.grouping import Grouping
from bacc_common.codes.lost_blocks import krige_blocks
from bacc_common.codes.sample import Sample, take_sample
from bacc_common.codes.schemes.base import Decoded, Prediction, Replies, Scheme


class Systematic(Scheme):
    """A scheme whose coded shares are convex combinations of neighbouring blocks.

    The shares therefore stay within the range of the data.
    """

    name = "systematic"
    sends_raw_blocks = True

    def _encoder(self) -> Array:
        mixes = itertools.islice(self._mixes(), self.workers - self.blocks)
        return np.vstack([np.eye(self.blocks), *mixes])

    def _mixes(self) -> Iterator[Array]:
        """Yield the weights of the coded shares, without end.

        First come means that cover every block once, then ever finer steps between neighbouring
        blocks.
        """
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

    def decode(self, grouping: Grouping, replies: Replies) -> Decoded:
        values, lost = self.copy_raw(grouping, replies)
        shares = list(replies)
        survivors = [shares[row] for row in self.distinct(shares)]
        tables = [replies[share] for share in survivors]
        solver = self._solver(survivors, lost)
        solves = solver and self._may_solve(take_sample(grouping, tables), survivors, solver)
        if solves:
            for block, weights in solver.items():
                solved = sum(
                    float(w) * table for w, table in zip(weights, tables, strict=True) if w
                )
                grouping.put(values, slice(None), np.asarray(solved)[None], [block])
            lost = [block for block in lost if block not in solver]
        if not lost:
            return values, None
        errors = krige_blocks(grouping, self.encoder[survivors], tables, lost, values)
        return values, None if solves else errors

    def cross_check(
        self, sample: Sample, survivors: Sequence[int], values: Array
    ) -> Prediction | None:
        """Predict a sample by kriging, with extra error allowed if the replies look affine.

        Such replies make any prediction look sure, yet the function may have an unseen kink.
        """
        prediction = super().cross_check(sample, survivors, values)
        rows = self.distinct(survivors)
        shares = [survivors[row] for row in rows]
        solver = self._solver(shares, self.lost(shares))
        distinct = replace(sample, replies=sample.replies[:, rows])
        if prediction and solver and self._may_solve(distinct, shares, solver):
            prediction[1][:, next(iter(solver))] += unseen_kink(sample)
        return prediction

    def _solver(self, survivors: list[int], lost: list[int]) -> dict[int, Array]:
        """Return the weights of each lost block that is a linear combination of the survivors."""
        if not lost:
            return {}
        inverse = np.linalg.pinv(self.encoder[survivors], rtol=1e-9)
        inverse[np.abs(inverse) < 1e-12] = 0
        reached = np.diagonal(inverse @ self.encoder[survivors])
        return {block: inverse[block] for block in lost if reached[block] > 1 - 1e-9}

    def _may_solve(self, sample: Sample, survivors: list[int], solver: dict[int, Array]) -> bool:
        block, weights = next(iter(solver.items()))
        return looks_affine(sample, self.encoder[survivors], self.encoder[block], weights)
