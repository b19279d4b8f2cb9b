"""Outlier detection for robust mode: finding replies that are finite but do not fit the others.

Each reply is predicted from the others in input space. The worst are set aside, so that they cannot
vouch for each other, and each is then compared with the worst of the remaining replies.
"""

import numpy as np

from bacc_common.batch.arrays import Array
from bacc_common.codes.kriging import loo_scores, precision, variogram

_FEWEST_TRUSTED = 4
_WILD = 1e4


def find_outliers(shares: Array, replies: Array, most: int) -> list[int]:
    """Return the positions of up to `most` outliers. Both arrays are (groups, replies, columns)."""
    count = replies.shape[1]
    most = min(most, count - _FEWEST_TRUSTED, (count - 1) // 2)
    if most < 1:
        return []
    gamma = variogram(shares)
    wild = _search(gamma, replies, most, by_group=False)
    steady = _search(gamma, replies, most, by_group=True)
    return sorted([*dict.fromkeys(wild + steady)][:most])


def _search(gamma: Array, replies: Array, most: int, *, by_group: bool) -> list[int]:
    """Look for replies that are somewhat off in most groups, or wildly off in total."""

    def judge(members: list[int]) -> Array:
        matrix = precision(gamma[:, members][:, :, members])
        scores = loo_scores(matrix, replies[:, members] - replies[:, members[:1]])
        rounding = 1e-10 * np.square(replies[:, trusted]).sum(axis=2).mean(axis=1, keepdims=True)
        scores += rounding + 1e-300
        return scores if by_group else scores.sum(axis=0, keepdims=True)

    trusted, aside = list(range(replies.shape[1])), []
    for _ in range(most):
        scores = judge(trusted)
        aside.append(trusted.pop((scores / scores.sum(axis=1, keepdims=True)).sum(axis=0).argmax()))

    # Copies of one share predict each other perfectly, which says nothing about what is normal.
    distances = gamma.max(axis=0)
    unlike = [w for n, w in enumerate(trusted) if (distances[w, trusted[:n]] > 1e-12).all()]
    normal = np.log(judge(unlike if len(unlike) > 1 else trusted).max(axis=1))
    # Few groups can be odd by chance. These numbers keep false alarms near one job in a hundred.
    alarm = 0.4 + 4.5 / len(replies) if by_group else np.log(_WILD)
    return [r for r in aside if (np.log(judge([*trusted, r])[:, -1]) - normal).mean() > alarm]
