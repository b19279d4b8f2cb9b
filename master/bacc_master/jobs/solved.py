"""Bounding the rounding error of each item that a decoder has solved for.

A solved result is a weighted sum of its group's replies, so it inherits their rounding: one huge
item takes the digits of the others. The replies show how large that rounding is, except where a
function cancels large inputs, as a dot product can. There the norms of the inputs show it.
"""

import math
from functools import cached_property, reduce

import numpy as np

from bacc_common.batch.arrays import Array, norm, row_norms
from bacc_common.codes.schemes.base import Replies, rounding_of
from bacc_master.jobs.estimate import Estimate
from bacc_master.jobs.inputs import Coding

_EXACT_ROUNDINGS = 1000  # of an item's own; the worst loss of 2 in 12 magnifies them 35 times
_EXACT_ROUNDINGS_64 = 4000  # float64 has the digits for the worst losses that a job accepts of 48
_MARGIN = 8  # from a root sum of squares to a bound; on awkward data, errors reach about 4
_SURELY_WHOLE = 0.25  # half of the error from which the nearest whole number may be the wrong one
_COINCIDENCE = 1e-3  # the chance, in a whole job, of taking some value of dense data for a zero
_FEW_VALUES = 16  # too few for a median that is within a factor of two
_SAMPLE_GROUPS = 64  # which give a median to a tenth or so, in well under a millisecond
_TILE = 2**14  # values of each reply at a time, so that those of all replies stay in the cache


class SolvedItems:
    """The items of one output that were solved for.

    `values` are the decoded results of all items, as a table in input order.
    """

    @np.errstate(all="ignore")
    def __init__(self, coding: Coding, replies: Replies, values: Array) -> None:
        self._coding, self._grouping, self._values = coding, coding.grouping, values
        self._replies = replies
        self._tables, survivors = list(replies.values()), list(replies)
        self._epsilon = float(
            max(np.finfo(own.dtype).eps for own in (self._grouping.items, *self._tables))
        )
        is_double = self._epsilon == np.finfo(np.float64).eps
        self._roundings = _EXACT_ROUNDINGS_64 if is_double else _EXACT_ROUNDINGS
        raw = coding.scheme.sources(survivors)
        self._blocks = [block for block in range(coding.scheme.blocks) if block not in raw]
        self._weights = self._squared_weights(survivors)
        self._mixes = np.square(coding.scheme.encoder[survivors])
        self._norms = _joint_norms(coding)

        groups = min(max(_TILE // values.shape[1], _FEW_VALUES), _SAMPLE_GROUPS)
        self._some = slice(None, None, -(-self._grouping.groups // groups))
        self._shown = list(raw.values()) or survivors
        """The shares whose replies are sampled to learn what results are usually like."""
        sample = np.concatenate([replies[n][self._some] for n in self._shown], dtype=np.float64)
        self._sample = sample
        self._typical = _typical(sample)
        self._is_sparse = np.count_nonzero(sample == 0) > 1  # a single zero may be chance
        self._whole = np.full(values.shape[1], bool(coding.largest_integers))
        """A mask of the columns that may be whole numbers throughout."""
        if raw and coding.largest_integers:
            self._whole = (sample == np.rint(sample)).all(axis=0)

    @np.errstate(all="ignore")
    def settle(self, *, may_be_exact: bool = True) -> Estimate:
        """Restore zeros and whole numbers in place, and bound the errors that then remain.

        An item that is right to its own rounding has the error zero. In the relative error, each
        item counts against its own size or the typical one, so that no huge item hides the others.
        """
        if may_be_exact and self._is_plain():
            return Estimate(0.0, 0.0)
        grouping = self._grouping
        errors, relative = np.zeros((2, grouping.groups, grouping.blocks))
        step = max(_TILE // self._values.shape[1], 1)
        for start in range(0, grouping.groups, step):
            groups = slice(start, start + step)
            own, sizes = self._settle_groups(groups, self._roundings * may_be_exact)
            errors[groups, self._blocks] = own.T
            sizes = np.fmax(sizes - own, norm(self._typical))
            relative[groups, self._blocks] = np.where(own > 0, own / sizes, 0).T
        error = norm(errors.reshape(-1)[: grouping.count])
        if not error:
            return Estimate(0.0, 0.0)
        if error == math.inf:
            return Estimate(math.inf, errors)
        of_items = norm(relative.reshape(-1)[: grouping.count]) / math.sqrt(grouping.count)
        return Estimate(max(of_items, error / (norm(self._values) or error)), errors)

    @cached_property
    def _slopes(self) -> Array:
        """For each column, the typical size of a result over the norm of its input."""
        assert self._norms is not None
        mixes = np.square(self._coding.scheme.encoder[self._shown])
        norms = _root_sum(mixes, self._norms[self._grouping.index(self._some)]).reshape(-1, 1)
        return _typical(np.where(norms > 0, self._sample / norms, 0))

    @cached_property
    def _steepest(self) -> float:
        """The factor by which the steepest slope may exceed the typical slope.

        A single column of the input may carry all the weight, and an offset makes norms large.
        """
        grouping = self._grouping
        width = grouping.sampled[1].shape[2] if grouping.sampled else grouping.width
        return math.sqrt(width) * rounding_of(grouping, self._replies) / self._epsilon

    def _squared_weights(self, survivors: list[int]) -> Array:
        """Return the squared weight of each reply's rounding in each solved block."""
        decoder = self._coding.scheme.solver(survivors)
        misfit = decoder @ self._coding.scheme.encoder[survivors] - np.eye(len(decoder))
        # The decoder's own error is measured and not guessed, so a margin of two will do.
        own = 2 * np.abs(misfit).max(axis=1) / (_MARGIN * self._epsilon)
        solved: Array = (np.square(decoder) + np.square(own)[:, None])[self._blocks]
        return solved

    def _is_plain(self) -> bool:
        """Return whether the extremes alone show that all items are exact and none would change."""
        if self._is_sparse or self._whole.any():
            return False
        gain = math.sqrt(self._weights.sum(axis=1).max())
        if self._norms is not None:
            mixed = math.sqrt((self._weights @ self._mixes).sum(axis=1).max())
            if not mixed * self._norms.max() < self._roundings * self._norms.min():
                return False
        peaks = reduce(np.maximum, (np.maximum(t.max(0), -t.min(0)) for t in self._tables))
        reach = gain * peaks.astype(np.float64)
        may_overflow = reach.max() * math.sqrt(len(self._tables)) > np.finfo(self._values.dtype).max
        if may_overflow or (reach > self._roundings * self._typical).any():
            return False
        unit = _MARGIN * self._epsilon
        if not self._is_no_coincidence(unit * self._typical).any():
            return True
        solved = (self._values[self._grouping.block_index(block)] for block in self._blocks)
        return all((np.abs(results) > unit * reach).all() for results in solved)

    def _is_no_coincidence(self, distance: Array) -> Array:
        """Return whether chance would hardly bring any solved value within `distance` of zero."""
        count = len(self._blocks) * self._tables[0].size
        return np.asarray(distance * count < _COINCIDENCE * self._typical)

    def _settle_groups(self, groups: slice, roundings: int) -> tuple[Array, Array]:
        """Settle some groups, and return their items' errors and sizes as (solved blocks, groups).

        An item is exact if solving has magnified its own rounding at most `roundings` times.
        """
        index, unit = self._grouping.index(groups), _MARGIN * self._epsilon
        solved = self._values[index[self._blocks]].astype(np.float64)
        sizes = row_norms(solved)
        reach = _root_sum(self._weights, np.stack([table[groups] for table in self._tables]))
        is_right = reach <= roundings * np.maximum(np.abs(solved), self._typical)
        bounds = unit * reach
        is_zero = (np.abs(solved) <= bounds) & (self._is_sparse | self._is_no_coincidence(bounds))
        results = np.where(is_zero, 0.0, solved)

        if self._norms is not None:
            norms, slope = self._norms[index], norm(self._slopes)
            mixed, own = _root_sum(self._weights @ self._mixes, norms), norms[self._blocks]
            is_right &= (slope * mixed <= roundings * np.maximum(slope * own, sizes))[..., None]
            bounds = np.maximum(bounds, unit * self._steepest * mixed[..., None] * self._slopes)
        if self._whole.any():
            nearest = np.rint(solved) + 0.0  # which leaves no negative zero
            is_whole = self._whole & (np.abs(solved - nearest) <= bounds)
            results = np.where(is_whole, nearest, results)
            is_right = np.where(is_whole, bounds < _SURELY_WHOLE, is_right)

        is_exact = is_right.all(axis=2) & np.isfinite(sizes)
        if self._norms is not None and self._coding.scheme.proven:  # which means linear
            results[own == 0], is_exact[own == 0] = 0, True
        self._grouping.put(self._values, groups, results, self._blocks)
        errors, doubtful = np.zeros_like(sizes), ~is_exact
        worst = row_norms(bounds[doubtful] + np.abs(results[doubtful] - solved[doubtful]))
        errors[doubtful] = np.where(worst > 0, worst, math.inf)
        return errors, sizes


def _joint_norms(coding: Coding) -> Array | None:
    """Return each item's norm over all its inputs, free of their units, or None if unknown."""
    inputs = list(coding.norms.values())
    if len(inputs) < 2:
        return inputs[0] if inputs else None
    step = -(-coding.count // _SAMPLE_GROUPS**2)
    joint: Array = np.sum([own / (_typical(own[::step, None])[0] or 1) for own in inputs], axis=0)
    return joint


def _root_sum(weights: Array, terms: Array) -> Array:
    """Return √(weights · terms²) along the first axis, in float64 and without overflow."""
    flat = np.abs(terms.reshape(len(terms), -1), dtype=np.float64)
    peaks = np.maximum(flat.max(axis=0), np.finfo(np.float64).tiny)
    flat /= peaks
    roots: Array = np.sqrt(weights @ np.square(flat, out=flat)) * peaks
    return roots.reshape(len(weights), *terms.shape[1:])


def _typical(rows: Array) -> Array:
    """Return each column's median magnitude, ignoring zeros.

    A column with few values other than zero gets the median of all columns.
    """
    ordered = np.sort(np.abs(rows), axis=0)
    counts = np.count_nonzero(ordered, axis=0)
    medians: Array = ordered[-1 - counts // 2, np.arange(len(counts))]
    if (few := counts < min(_FEW_VALUES, len(rows))).any() and counts.any():
        medians[few] = np.median(ordered[ordered > 0])
    return medians
