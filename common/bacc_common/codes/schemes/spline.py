"""Natural cubic splines for both encoding and decoding, as in LeTCC (arXiv 2406.00300)."""

from collections.abc import Collection, Sequence

import numpy as np

from bacc_common.batch.arrays import Array
from bacc_common.codes.kriging import contrast_variance
from bacc_common.codes.sample import Sample
from bacc_common.codes.schemes.base import Prediction
from bacc_common.codes.schemes.curve import CurveScheme
from bacc_common.codes.spline_matrices import spline_basis, spline_contrasts


class Spline(CurveScheme):
    """The spline scheme, whose decoder may smooth the replies rather than interpolate them."""

    name = "spline"
    own_options = ("points", "smoothing")
    basis = staticmethod(spline_basis)

    def decoder(self, survivors: Sequence[int]) -> Array:
        return spline_basis(self.points[list(survivors)], self.anchors, self.options.smoothing)

    def sources(self, survivors: Collection[int]) -> dict[int, int]:
        return {} if self.options.smoothing else super().sources(survivors)

    def cross_check(
        self, sample: Sample, survivors: Sequence[int], values: Array
    ) -> Prediction | None:
        """Estimate the errors from the spline's leave-one-out residuals, given enough replies.

        With many replies for each block the spline is far better than kriging, so its own residuals
        tell more. They are scaled to the anchors by the geometry.
        """
        if len(survivors) < 2 * self.blocks + 2 or self.options.smoothing:
            return super().cross_check(sample, survivors, values)
        gamma = self.geometry(sample, survivors)
        contrasts = spline_contrasts(self.points[list(survivors)])
        errors = np.hstack([self.decoder(survivors), -np.eye(self.blocks)])
        observed = np.square(contrasts @ sample.replies).sum(axis=(1, 2))
        expected = contrast_variance(contrasts, gamma).sum(axis=1)
        roughness = observed / np.where(expected > 0, expected, np.inf)
        return values, contrast_variance(errors, gamma) * roughness[:, None]
