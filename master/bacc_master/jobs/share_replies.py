"""Joining the replies to a scheme's shares."""

import bisect
from collections.abc import Callable, Collection, Hashable, Mapping
from functools import partial
from typing import Protocol

import numpy as np

from bacc_common.batch.arrays import Array, first_non_finite, float_type
from bacc_common.batch.fields import Fields, count_items, form_of, joined, unequal_forms
from bacc_common.batch.packed import PackedList
from bacc_common.batch.result import Result
from bacc_common.batch.stacking import stacked_as_numpy
from bacc_common.errors import FunctionError
from bacc_master.jobs import ranges
from bacc_master.jobs.decoding import decode
from bacc_master.jobs.inputs import Coding
from bacc_master.jobs.list_results import decode_with_lists
from bacc_master.jobs.non_finite import decode_around_non_finite, with_unknown_errors
from bacc_master.jobs.replies import Decoder, Replies, Work, describe_items


class Layout(Protocol):
    """The interface of a scheme as scheduling sees it.

    The survivors are the shares that have replied.
    """

    @property
    def workers(self) -> int: ...

    @property
    def shares(self) -> int: ...

    @property
    def threshold(self) -> int:
        """The fewest replies that can be decoded."""

    @property
    def hedges(self) -> bool: ...

    def is_exact(self, survivors: Collection[int]) -> bool:
        """Return whether further replies could add nothing to the survivors'."""

    def rests_on_claim(self, survivors: Collection[int]) -> bool:
        """Return whether exactness rests on a claim about the function that no reply checks."""

    def missing(self, survivors: Collection[int]) -> list[int]:
        """Return the blocks that the survivors leave without a result."""


class ShareReplies(Replies):
    """The reply to each share, put together from its slices. Subclasses decode them."""

    def __init__(self, layout: Layout, rows: int, count: int) -> None:
        super().__init__(rows, count)
        self.layout = layout
        self.whole: dict[int, Fields] = {}
        """The complete replies, by share number."""
        self.survivors: list[int] = []
        """The shares whose replies are whole and of the commonest form, in ascending order."""
        self._slices: dict[int, dict[int, Fields]] = {}
        """The slices of incomplete replies, by share number and then by first row."""
        self._forms: dict[Hashable, list[int]] = {}

    def add(self, work: Work, reply: Fields) -> None:
        assert work.share is not None
        if ranges.size(work.rows) < self.rows:
            slices = self._slices.setdefault(work.share, {})
            self._check_same_form(reply, next(iter(slices.values()), reply))
            slices[work.rows[0][0]] = reply
            if sum(map(count_items, slices.values())) < self.rows:
                return
            reply = joined([slices[start] for start in sorted(slices)])
            del self._slices[work.share]
        self.whole[work.share] = reply
        bisect.insort(self._forms.setdefault(form_of(reply), []), work.share)
        self.forms_differ |= len(self._forms) > 1
        if (commonest := max(self._forms.values(), key=len)) != self.survivors:
            self.survivors = commonest.copy()
            self.revision += len(commonest) >= self.layout.threshold

    def misfits(self) -> dict[int, FunctionError]:
        """Return an error for each share whose reply differs in form from the survivors'."""
        return {
            share: unequal_forms(self.whole[share], self.whole[self.survivors[0]])
            for share in self.whole.keys() - set(self.survivors)
        }

    def describe(self, share: int) -> str | None:
        """Name a share's items for an error message, or return None if the share is coded."""
        return None

    def solves_for(self, coming: Collection[int]) -> bool:
        """Return whether the survivors must solve for a block that is still `coming` uncoded."""
        return False

    def check(self) -> None:
        """Raise if the survivors would give a misleading result."""


class CodedReplies(ShareReplies):
    """A function's replies to shares, which their scheme decodes.

    Decoding drops up to `robust` outliers.
    """

    def __init__(self, coding: Coding, robust: int) -> None:
        super().__init__(coding.scheme, coding.grouping.groups, coding.count)
        self._coding, self._scheme, self._robust = coding, coding.scheme, robust
        self._out_of_range: dict[int, str] = {}
        """The errors of shares that left the range of the data, and gave NaN or infinity."""
        self._undefined: set[int] = set()
        """The blocks with an item at which the function may be undefined."""
        self._non_finite: set[int] = set()
        """The uncoded shares whose replies were kept with NaN or infinity for some items."""
        self._nothing_finite: dict[tuple[int, str], ranges.Ranges] = {}
        """By share and output, the rows of the slices that gave only NaN or infinity."""
        self._list_shapes: dict[str, tuple[int, ...]] = {}
        """For each output that came as a list, the shape of its entries."""

    def checked(self, work: Work, reply: Fields) -> Fields:
        fields = super().checked(work, reply)
        for name, array in fields.items():
            if isinstance(array, PackedList) and not self._coding.unchanged:
                array = fields[name] = self._as_floats(name, array)
            if array.dtype.kind != "f" and not self._coding.unchanged:
                raise FunctionError(
                    f"the function returned {array.dtype} values, which look like class labels and "
                    "cannot be interpolated; return floating-point scores and take the argmax of "
                    "the result (FILE.onnx:OUTPUT picks an ONNX model's), or use auto, or else "
                    "uncoded, replication or hedged without fill or robust"
                )
            if not self._coding.unchanged:
                array = fields[name] = array.astype(float_type(array.dtype), copy=False)
            if self._coding.is_numeric and (row := first_non_finite(array)) is not None:
                if work.share is None or not self._may_keep(work, name, array):
                    raise FunctionError(self._explain_non_finite(work, array, row))
                self._non_finite.add(work.share)
        return fields

    def decoder(self, thorough: bool, earlier: Result | None, last: bool) -> Decoder:
        replies = {share: self.whole[share] for share in self.survivors}
        undefined = self._undefined.copy()
        decodes: Callable[[Mapping[int, Fields]], Result]
        decodes = partial(decode, self._coding, robust=self._robust)
        if non_finite := self._non_finite & replies.keys():
            decodes = partial(decode_around_non_finite, self._coding, non_finite, decodes)

        def decoded() -> Result:
            result = decode_with_lists(replies, self._coding.is_numeric, decodes)
            if undefined and undefined - self._scheme.sources(result.responded).keys():
                return with_unknown_errors(result)
            return result

        return decoded

    def describe(self, share: int) -> str | None:
        for block in self._scheme.sources([share]):
            return describe_items(self._coding.grouping.block_index(block))
        return None

    def solves_for(self, coming: Collection[int]) -> bool:
        return (
            not self._scheme.sources(coming).keys() <= self._scheme.sources(self.survivors).keys()
        )

    def check(self) -> None:
        scheme = self._scheme
        if 2 * len(self._out_of_range) >= scheme.shares > 2 and scheme.lost(self.survivors):
            # What is left lies near a few anchors only, and would be confidently wrong.
            raise FunctionError(self._out_of_range[min(self._out_of_range)])

    def _may_keep(self, work: Work, name: str, output: Array) -> bool:
        """Return whether NaN or infinity in an output counts as the result of some items.

        With nothing finite in any slice of the share, or in robust mode, it counts as the worker's
        fault.
        """
        assert work.share is not None
        is_raw = self._scheme.sends_raw_blocks and bool(self._scheme.sources([work.share]))
        rows = self._nothing_finite.get((work.share, name), ())
        if not np.isfinite(output).any():
            rows = self._nothing_finite[work.share, name] = ranges.union([rows, work.rows])
        return is_raw and not self._robust and ranges.size(rows) < self.rows

    def _as_floats(self, name: str, entries: PackedList) -> Array:
        """Stack a list output into an array of floats, the only form that can be decoded."""
        [array] = stacked_as_numpy([entries]) or [np.empty(0, object)]
        shape = self._list_shapes.setdefault(name, array.shape[1:])
        if array.dtype.kind != "f" or array.shape[1:] != shape:
            raise FunctionError(
                "the function returned a list of class labels, records or arrays of unequal "
                "shapes, which cannot be interpolated; use the scheme auto, or return scores "
                "(FILE.onnx:OUTPUT picks an ONNX model's)"
            )
        return array

    def _explain_non_finite(self, work: Work, reply: Array, row: int) -> str:
        message, share = "the function returned NaN or infinity", work.share
        if share is None:
            return message
        for block in self._scheme.sources([share]):
            message += (
                f" for item {self._coding.grouping.block_index(block)[work.rows[0][0] + row]}"
            )
            if np.isfinite(reply).any():  # more like an item outside the domain than a bad worker
                self._undefined.add(block)
        if self._scheme.encoder[share].min() < 0 and self._scheme.options.degree != 1:
            message += (
                f"; {self._scheme.name} shares leave the range of the data, so they can leave the "
                "function's domain, which the systematic scheme avoids"
            )
            self._out_of_range[share] = message
        return message
