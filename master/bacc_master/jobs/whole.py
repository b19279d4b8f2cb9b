"""Whole requests, which go to their function in one call and may have outputs of any shape."""

from typing import Self

import numpy as np

from bacc_common.batch.fields import Fields, as_reply, each, native, total_bytes
from bacc_common.batch.info import BatchInfo
from bacc_common.batch.result import Result
from bacc_common.batch.stacking import with_arrays
from bacc_common.codes.options import Options
from bacc_master.jobs.inputs import JobInput
from bacc_master.jobs.item_replies import ItemReplies, items_result
from bacc_master.jobs.items import Items, as_auto
from bacc_master.jobs.replies import Decoder, Work


class WholeRequest(Items):
    """The input of a job that is not cut. To the scheduler it is a single row."""

    def __init__(self, x: Fields, options: Options) -> None:
        self._check_options(options)
        JobInput.__init__(self, each(native, x), options)
        self.count, self.width, self.info = 1, 0, BatchInfo(whole=True)
        self.audited = np.arange(0)  # a sample would be a part of the request

    @classmethod
    def like(cls, data: JobInput, x: Fields) -> Self:
        """Make a whole request of some or all of the items of another job."""
        whole = cls(x, as_auto(data.options))
        whole.constants, whole.info = data.constants, data.info._replace(whole=True)
        return whole

    @property
    def row_bytes(self) -> int:
        return max(total_bytes(self.fields), 1)

    @property
    def cost_key(self) -> tuple[object, ...]:
        return "whole", self.row_bytes.bit_length()

    def payload(self, work: Work) -> Fields:
        return self.fields


class WholeReply(ItemReplies):
    """The one reply that a `WholeRequest` needs."""

    def checked(self, work: Work, reply: Fields) -> Fields:
        return as_reply(reply, None)

    def decoder(self, thorough: bool, earlier: Result | None, last: bool) -> Decoder:
        """Return a decoder whose result's masks count the items of the first input that has any."""
        columns = self.items.fields.values()
        items = next((len(own) for own in columns if own.ndim and own.nbytes), 0)
        reply, is_numeric = self._pieces[0][1], self.items.is_numeric
        return lambda: items_result(with_arrays([reply], is_numeric)[0], np.ones(items, bool))
