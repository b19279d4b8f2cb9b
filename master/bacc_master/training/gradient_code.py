"""Which parts of a training set each worker holds, and how their gradients are weighted."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from bacc_common.batch.arrays import Array
from bacc_common.batch.checks import check_choice
from bacc_common.codes.options import Options
from bacc_common.codes.schemes import RAW_SCHEMES, TRAINING_SCHEMES, make_scheme, training_scheme
from bacc_common.codes.schemes.curve import CurveScheme
from bacc_common.errors import InputError


class GradientCode:
    """A training scheme: which parts each worker holds, and the weights of their gradients.

    A part is a row of `encoder`: a coded share, or for the baselines an uncoded block.
    """

    hedges = False
    threshold = 1

    def __init__(self, options: Options, workers: int) -> None:
        self.name = training_scheme(options)
        check_choice("training scheme", self.name, TRAINING_SCHEMES)
        self.workers = self.shares = workers
        self.blocks = options.blocks or workers
        self._curve: CurveScheme | None = None
        self._copies = 1
        self.must_be_exact = self.name == "replication" and not (
            options.wait_for or options.deadline
        )
        """Whether a step waits for every block, and fails without one."""
        self.arrange = "none"  # for raw blocks, look-alikes would only make batches less varied
        if self.name in RAW_SCHEMES:
            if self.blocks != workers:
                raise InputError(
                    f"{self.name} training has one block for each of {workers} workers"
                )
            if self.name == "replication":
                lost = workers - options.wait_for if options.wait_for else 1
                self._copies = min(max(lost, 0) + 1, workers)
            self.encoder = np.eye(workers)
        else:
            scheme = make_scheme(
                replace(options, scheme=self.name, blocks=self.blocks), workers, self.blocks
            )
            assert isinstance(scheme, CurveScheme)
            self._curve, self.encoder, self.arrange = scheme, scheme.encoder, options.arrange

    @property
    def mixes(self) -> bool:
        return self._curve is not None

    def parts(self, share: int) -> list[int]:
        """Return the parts that a worker holds.

        Under replication it holds s + 1 consecutive blocks, so that any W − s workers have them
        all.
        """
        return [(share + copy) % self.workers for copy in range(self._copies)]

    def most_needed(self, shares: Collection[int], count: int) -> list[int]:
        """Choose `count` of some shares, so that between them they hold the most blocks."""
        return sorted(sorted(shares, key=lambda share: share % self._copies)[:count])

    def missing(self, survivors: Collection[int]) -> list[int]:
        """Return no blocks, because a gradient from only some blocks is still a gradient."""
        return []

    def rests_on_claim(self, survivors: Collection[int]) -> bool:
        return False

    def is_exact(self, survivors: Collection[int]) -> bool:
        held = {part for share in survivors for part in self.parts(share)}
        return self._curve is None and len(held) == self.blocks

    def weights(self, survivors: Sequence[int]) -> Array:
        """Return the weight of each survivor's parts in the mean gradient over the blocks."""
        if self._curve is not None:
            return np.asarray(self._curve.decoder(survivors).mean(axis=0)[:, None])
        parts = np.array([self.parts(share) for share in survivors])
        copies = np.bincount(parts.ravel())
        weights: Array = 1 / (copies[parts] * np.count_nonzero(copies))
        return weights
