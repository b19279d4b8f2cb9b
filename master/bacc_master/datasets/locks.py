"""A master's exclusive hold on the shares of a dataset, under which it makes a new edition.

An edit is a two-phase commit. Workers first get the edition as pending, and keep it only once a
quorum has it. So whoever next locks a quorum finds a kept edition on one of them, and completes it;
or else finds none, and knows that no client was told of it.
"""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from bacc_common.wire.datasets import has_history
from bacc_master.datasets.catalogue import Catalogue
from bacc_master.datasets.copies import Copy
from bacc_master.datasets.quorums import is_quorum
from bacc_master.datasets.upload import Upload
from bacc_master.workers.connection import Connection


class Locks:
    """The locked shares of a copy, in their state after any unfinished commit was completed."""

    def __init__(self, copy: Copy, upload: Upload) -> None:
        self.data, self.upload = copy.snapshot(), upload
        self.reports = {w: share for w, share in copy.reports.items() if w in upload.workers}
        self.current: list[Connection] = [
            w for w, share in self.reports.items() if share.info.edition == copy.info.edition
        ]
        """The workers that have kept the present edition."""
        self.is_quorum = is_quorum(copy.info, (upload.workers[w] for w in self.current))


@asynccontextmanager
async def locked(catalogue: Catalogue, copy: Copy, patience: float) -> AsyncIterator[Locks]:
    async with copy.editing:
        catalogue.refresh()
        shares = {worker: share.number for worker, share in copy.reports.items()}
        with Upload(copy.info, shares, patience) as upload:
            if has_history(copy.info):  # or it has no edits
                await upload.lock()
            catalogue.refresh()
            edition = copy.info.edition
            unkept = [w for w, share in copy.reports.items() if share.pending == edition != 0]
            await upload.part(copy.info, unkept).keep()
            catalogue.refresh()
            yield Locks(copy, upload)
