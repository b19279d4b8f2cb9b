"""Finding the latest acknowledged state of a 0.2.0 dataset, and its items, among its shares."""

import math

import numpy as np

from bacc_common.batch.arrays import Array
from bacc_common.errors import InputError
from bacc_common.wire import datasets
from bacc_master.datasets import capacity
from bacc_master.migration import reed_solomon
from bacc_master.migration.folders import CHECK, HISTORY, ShareFile
from bacc_proto.dataset_pb2 import DatasetInfo

_MAX_GAIN = 1e4  # by which solving may magnify the shares' rounding, for the items to be known


def current_puts(
    shares: list[ShareFile], generations: dict[str, int]
) -> dict[str, list[ShareFile]]:
    """Return by name the shares of the put that counts, or none if it was deleted or replaced.

    A put counted once its generation was saved. But the folders that saved it may be lost.
    """
    puts: dict[str, dict[int, list[ShareFile]]] = {}
    for share in shares:
        assert share.kept is not None
        puts.setdefault(share.kept.name, {}).setdefault(share.kept.generation, []).append(share)
    return {
        name: own.get(saved := generations.get(name, 0)) or own[max(own)] * (max(own) > saved)
        for name, own in sorted(puts.items())
    }


class Recovered:
    """A dataset in the latest edition that any of its shares has kept."""

    def __init__(self, files: list[ShareFile]) -> None:
        self.info: DatasetInfo = max((f.kept for f in files if f.kept), key=lambda i: i.edition)
        info = self.info
        self._files = {f.number: f for f in files if info.edition in f.editions}
        if capacity.spare_shares(info, self._files) < 0:
            ahead = ", ".join(sorted(repr(str(f.path.parent)) for f in self._files.values()))
            older = f"; leave out {ahead:.500} to do without that edit" * (
                len(files) > len(self._files)
            )
            raise InputError(
                f"only {len(self._files)} of its {info.shares} shares have its latest version, "
                f"which are too few for {info.blocks} blocks; add the other workers' folders{older}"
            )
        self.encoder = self.whole("encoder").reshape(info.shares, info.blocks)
        blocks = {number: datasets.raw_block(info, number) for number in self._files}
        self._raw = {block: number for number, block in blocks.items() if block is not None}
        has_checks = info.scheme == "parity" and datasets.count_of(info, HISTORY)
        self.is_exact = len(self._raw) == info.blocks or bool(has_checks)
        """Whether the items are bit for bit. Otherwise they are solved for from coded shares."""
        have = self.encoder[[*self._files]]
        self.is_known = self.is_exact or (
            len(have) >= info.blocks and np.linalg.cond(have) < _MAX_GAIN
        )
        """Whether the shares determine the items."""

    def whole(self, name: str) -> Array:
        """Return all values of an array that is not coded, or none if the dataset lacks it."""
        if not (form := datasets.forms_of(self.info).get(name)):
            return np.arange(0)
        file = next(iter(self._files.values()))
        return file.read(self.info.edition, name, 0, math.prod(form[1]))

    def slab(self, name: str, start: int, stop: int) -> Array:
        """Return the values from `start` to `stop` of each block of a coded array."""

        def read(number: int, array: str = name) -> Array:
            return self._files[number].read(self.info.edition, array, start, stop)

        if not self.is_exact:
            return self._solve(name, np.stack([read(number) for number in self._files]), start)
        have = {block: read(number) for block, number in self._raw.items()}
        for number in self._files.keys() - {*self._raw.values()}:
            if len(have) < self.info.blocks:
                have[number] = read(number, CHECK + name)
        return reed_solomon.decode(have)

    def _solve(self, name: str, shares: Array, start: int) -> Array:
        """Return the least blocks that give these slabs. Copies of the last item pad its group."""
        (count, *item), blocks = datasets.forms_of(self.info)[name][1], self.info.blocks
        have, full = self.encoder[[*self._files]], max(count // blocks * math.prod(item) - start, 0)
        padded = np.eye(blocks)[np.minimum(np.arange(blocks), (count - 1) % blocks)]
        last = padded @ np.linalg.pinv(have @ padded) @ shares[:, full:]
        return np.hstack([np.linalg.pinv(have) @ shares[:, :full], last], dtype=shares.dtype)
