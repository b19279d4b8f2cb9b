"""What a function's caller must know about a batch, beyond its items."""

from collections.abc import Mapping
from typing import NamedTuple

AS_TORCH = " as torch."
"""What separates an output's name from its PyTorch type, if NumPy lacks that type.

Such an output travels as float32, and only to a client that has sent tensors.
"""


class BatchInfo(NamedTuple):
    """How a batch relates to the request that it comes from. By default it is a part, as sent."""

    as_floats: bool = False
    """Whether the items were made floats, because the job mixes or fills them."""
    largest: Mapping[str, int] = {}
    """With `as_floats`, the largest magnitude in each input of integers, or 0 for booleans."""
    tensor_types: Mapping[str, str] = {}
    """PyTorch's name for the type of each input that was sent as a tensor."""
    whole: bool = False
    """Whether the batch is the whole request."""
    check: str = ""
    """The name of the check on neighbours that the function has yet to pass, if any."""


AS_SENT = BatchInfo()
