"""Lagrange coded computing: exact for polynomials, given enough replies."""

from collections.abc import Sequence

import numpy as np

from bacc_common.batch.arrays import Array
from bacc_common.codes.barycentric import lagrange_basis
from bacc_common.codes.options import Options
from bacc_common.codes.sample import Sample
from bacc_common.codes.schemes.base import Prediction
from bacc_common.codes.schemes.curve import CurveScheme
from bacc_common.errors import InputError


class Lagrange(CurveScheme):
    """The Lagrange scheme, which needs (K − 1) · degree + 1 replies to decode K blocks."""

    name = "lagrange"
    own_options = ("points", "degree")
    always_solves = True
    basis = staticmethod(lagrange_basis)

    def __init__(self, workers: int, blocks: int, options: Options) -> None:
        super().__init__(workers, blocks, options)
        self.degree = _degree(options)
        if self.threshold > workers:
            raise InputError(
                f"lagrange has a recovery threshold of {self.threshold} replies for {blocks} "
                f"blocks and degree {self.degree}, but there are {workers} workers; "
                "use fewer blocks"
            )

    @classmethod
    def default_blocks(cls, workers: int, options: Options) -> int:
        replies = min(options.wait_for or workers, super().default_blocks(workers, options))
        return (replies - 1) // _degree(options) + 1

    @property
    def threshold(self) -> int:
        return (self.blocks - 1) * self.degree + 1

    def decoder(self, survivors: Sequence[int]) -> Array:
        return self._through_best(survivors, self.anchors)

    def solver(self, survivors: Sequence[int]) -> Array:
        return self._keeping_raw(survivors)

    def cross_check(
        self, sample: Sample, survivors: Sequence[int], values: Array
    ) -> Prediction | None:
        """Estimate the errors from the replies beyond the threshold, if there are any.

        Their misfit shows both rounding and a degree that was stated too low.
        """
        if len(survivors) == self.threshold:
            return None
        checks = np.eye(len(survivors)) - self._through_best(
            survivors, self.points[list(survivors)]
        )
        noise = np.square(checks @ sample.replies).sum(axis=(1, 2)) / np.square(checks).sum()
        return values, noise[:, None] * np.square(self.decoder(survivors)).sum(axis=1)

    def _through_best(self, survivors: Sequence[int], targets: Array) -> Array:
        """Return the matrix that interpolates through just enough survivors, in Leja's order.

        That order chooses points that lie far apart.
        """
        nodes = self.points[list(survivors)]
        chosen = [0]
        spacing = np.zeros(len(nodes))
        with np.errstate(divide="ignore"):
            while len(chosen) < self.threshold:
                spacing += np.log(np.abs(nodes - nodes[chosen[-1]]))
                chosen.append(int(spacing.argmax()))
        matrix = np.zeros((len(targets), len(nodes)))
        matrix[:, chosen] = lagrange_basis(nodes[chosen], targets)
        return matrix


def _degree(options: Options) -> int:
    if options.degree is None:
        raise InputError("the lagrange scheme needs the degree of the polynomial: set degree")
    return options.degree
