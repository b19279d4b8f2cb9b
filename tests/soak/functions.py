"""The functions that the soak's workers serve."""

import time

import numpy as np

import bacc
from tests.support.faults import strike

_OUTPUT = np.empty(2**17)


def reusing_xsinx(x, folder):
    """It writes every result to the same array, and suffers the fault that is armed in `folder`."""
    strike(folder)
    return np.multiply(x, np.sin(x), out=_OUTPUT[: x.size].reshape(x.shape))


@bacc.function(max_batch=32)
def double(numbers):
    """A negative item raises an error that quotes the whole batch."""
    time.sleep(0.002)  # so that hang-ups and kills meet calls that are under way
    if (numbers < 0).any():
        raise ValueError(f"a negative item among {numbers.tolist()}")
    return 2 * numbers
