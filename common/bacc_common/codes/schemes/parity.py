"""The parity scheme: uncoded blocks for K workers, and parities for the spare workers.

A parity is a dense linear combination of all blocks. An affine function commutes with such
combinations, so any K replies give its results. For any other function, a parity's reply differs
from the same combination of the blocks' results by some curvature noise. Decoding is then ridge
regression, whose penalty is that noise's variance over the variance of results within a group.
"""

import math
from collections.abc import Collection, Sequence
from functools import reduce

import numpy as np

from bacc_common.batch.arrays import Array
from bacc_common.codes.affine import looks_affine, relations, unseen_kink
from bacc_common.codes.grouping import Grouping
from bacc_common.codes.options import Options
from bacc_common.codes.parities import dense_parities
from bacc_common.codes.sample import Sample, take_sample
from bacc_common.codes.schemes.base import Decoded, Prediction, Replies, Scheme, rounding_of
from bacc_common.errors import InputError

_MAX_GAIN = 100
_FEW_BLOCKS = 16
_CHECKS = 2  # each involves nearly every reply
_CLAIM_ROUNDINGS = 100


class Parity(Scheme):
    """A systematic erasure code: exact for an affine function from any K replies."""

    name = "parity"
    own_options = ("degree",)
    sends_raw_blocks = True

    def __init__(self, workers: int, blocks: int, options: Options) -> None:
        if options.degree not in (None, 1):
            raise InputError(
                f"degree is {options.degree}, and parity is exact only for degree=1; "
                "leave it out, or use the lagrange scheme"
            )
        super().__init__(workers, blocks, options)
        self.affine = options.degree == 1
        self.sums_in_float64 = blocks > _FEW_BLOCKS
        self._latest: tuple[tuple[int, ...], Array, tuple[Array, float]] | None = None

    def _encoder(self) -> Array:
        parities = dense_parities(self.workers - self.blocks, self.blocks)
        return np.vstack([np.eye(self.blocks), parities])

    @property
    def threshold(self) -> int:
        return self.blocks if self.affine else 1

    @property
    def gains_from_arranging(self) -> bool:
        return self.blocks > 1 and not self.affine

    def is_exact(self, survivors: Collection[int]) -> bool:
        if self._has_raw(survivors) or not self.affine or len(survivors) < self.blocks:
            return self._has_raw(survivors)
        # Now and then just K replies are nearly dependent, and one more is worth the wait.
        return len(survivors) > self.blocks or self._solver(tuple(survivors))[1] <= _MAX_GAIN

    def rests_on_claim(self, survivors: Collection[int]) -> bool:
        return not self.proven and len(survivors) == self.blocks and not self._has_raw(survivors)

    def decode(self, grouping: Grouping, replies: Replies) -> Decoded:
        survivors, tables = list(replies), list(replies.values())
        if self._has_raw(survivors):
            return self.copy_raw(grouping, replies)[0], None
        solves = self._solves(grouping, replies)
        ridge = 0.0 if solves else self._ridge(take_sample(grouping, tables), survivors)
        decoder = self._decoder(survivors, ridge) if ridge else self.solver(survivors)
        return grouping.decode(decoder, tables, self.sums_in_float64), None

    def rounding_error(self, grouping: Grouping, replies: Replies) -> float | None:
        if not self.affine or not (self._has_raw(replies) or self._solves(grouping, replies)):
            return None
        return rounding_of(grouping, replies) * self._solver(tuple(replies))[1]

    def solver(self, survivors: Sequence[int]) -> Array:
        return self._solver(tuple(survivors))[0]

    def _solves(self, grouping: Grouping, replies: Replies) -> bool:
        """Return whether to solve exactly: the function is stated affine and the replies agree."""
        if not self.affine or len(replies) < self.blocks:
            return False
        if self.proven or len(replies) == self.blocks:
            return True
        tables = list(replies.values())
        # Each group by its own size, or one huge item would excuse the misfits of all others.
        peaks = reduce(np.maximum, map(np.abs, tables)).max(axis=1, keepdims=True)
        usual = np.median(peaks[peaks > 0]) if peaks.any() else 0.0
        unit = max(_CLAIM_ROUNDINGS * rounding_of(grouping, replies), 1e-11)
        allowed = unit * np.maximum(peaks, usual, dtype=np.float64)
        return all(
            (
                np.abs(sum(w * table for w, table in zip(check, tables, strict=True))) <= allowed
            ).all()
            for check in relations(self.encoder[list(replies)])[:_CHECKS]
        )

    def cross_check(
        self, sample: Sample, survivors: Sequence[int], values: Array
    ) -> Prediction | None:
        """Estimate the errors from the noise in spare replies, or with none by kriging."""
        if len(survivors) <= self.blocks:
            prediction = super().cross_check(sample, survivors, values)
            if prediction and self._looks_affine(sample, survivors):
                prediction[1][:, self.lost(survivors)[0]] += unseen_kink(sample)
            return prediction
        decoder = self._decoder(survivors, self._ridge(sample, survivors))
        # A block's error is the bias of shrinking, plus the noise that the parities let in.
        bias = np.square(decoder @ self.encoder[list(survivors)] - np.eye(self.blocks)).sum(axis=1)
        gain = ((decoder @ self._noise_shape(survivors)) * decoder).sum(axis=1)
        variance = np.outer(self._spread(sample.replies), bias)
        variance += np.outer(self._noise(sample, survivors), gain)
        if self._looks_affine(sample, survivors):
            variance[:, self.lost(survivors)[0]] += unseen_kink(sample)
        return values, variance

    def _has_raw(self, survivors: Collection[int]) -> bool:
        return super().is_exact(survivors)

    def _solver(self, survivors: tuple[int, ...]) -> tuple[Array, float]:
        """Return the decoder with no ridge, and how much it magnifies errors, caching the last."""
        latest = self._latest
        if latest is None or latest[0] != survivors or latest[1] is not self.encoder:
            decoder = self._decoder(survivors, 0.0)
            gain = float(np.linalg.norm(decoder)) / math.sqrt(self.blocks)
            latest = self._latest = survivors, self.encoder, (decoder, gain)
        return latest[2]

    def _decoder(self, survivors: Sequence[int], ridge: float) -> Array:
        """Return the matrix from the survivors' replies to the blocks' results, for a `ridge`.

        A lost block starts at its group's mean, and the parities correct it.
        """
        count, lost = len(survivors), self.lost(survivors)
        decoder = np.zeros((self.blocks, count))
        for block, share in self.sources(survivors).items():
            decoder[block, survivors.index(share)] = 1
        decoder[lost] = 1 / count
        mixes = [row for row, share in enumerate(survivors) if share >= self.blocks]
        if mixes and lost:
            rows = self.encoder[list(survivors)][mixes]
            whiten = np.linalg.inv(
                np.linalg.cholesky(self._noise_shape(survivors)[np.ix_(mixes, mixes)])
            )
            system = np.vstack([whiten @ rows[:, lost], math.sqrt(ridge) * np.eye(len(lost))])
            unexplained = whiten @ (np.eye(count)[mixes] - rows @ decoder)
            decoder[lost] += np.linalg.pinv(system)[:, : len(mixes)] @ unexplained
        return decoder

    def _noise_shape(self, survivors: Sequence[int]) -> Array:
        """Return the covariance of the replies' noise, up to a factor.

        A parity's noise is its own curvature plus that of its blocks.
        """
        mixed = np.array(survivors) >= self.blocks
        rows = self.encoder[list(survivors)] * mixed[:, None]
        shape: Array = rows @ rows.T + np.diag(mixed)
        return shape

    def _noise(self, sample: Sample, survivors: Sequence[int]) -> Array:
        """Estimate each group's noise variance, from how far its replies break linear relations."""
        checks = relations(self.encoder[list(survivors)])
        shape = checks @ self._noise_shape(survivors) @ checks.T
        misfits = np.linalg.solve(np.linalg.cholesky(shape), checks) @ sample.replies
        noise: Array = np.square(misfits).sum(axis=(1, 2)) / len(checks)
        return noise

    @staticmethod
    def _spread(points: Array) -> Array:
        """Return the variance of the points within each group."""
        spread: Array = points.var(axis=1, ddof=min(points.shape[1] - 1, 1)).sum(axis=1)
        return spread

    def _ridge(self, sample: Sample, survivors: Sequence[int]) -> float:
        spread = sample.weights @ self._spread(sample.replies)
        if not spread or self._looks_affine(sample, survivors):
            return 0.0
        if len(survivors) > self.blocks:
            return float(sample.weights @ self._noise(sample, survivors) / spread)
        # With no spare reply, noise shows as solved results that stray farther than their items.
        solver = self.solver(survivors)[self.lost(survivors)] - 1 / len(survivors)
        shares = self.encoder[list(survivors)] @ sample.blocks
        results, items = (
            sample.weights
            @ np.square(solver @ points).sum(axis=(1, 2))
            / (sample.weights @ self._spread(points) or 1.0)
            for points in (sample.replies, shares)
        )
        gain = ((solver @ self._noise_shape(survivors)) * solver).sum()
        return float(max(results - items, 0) / gain) if gain else 0.0

    def _looks_affine(self, sample: Sample, survivors: Sequence[int]) -> bool:
        if len(survivors) < self.blocks:
            return False
        block = self.lost(survivors)[0]
        solver = self.solver(survivors)[block]
        return looks_affine(sample, self.encoder[list(survivors)], self.encoder[block], solver)
