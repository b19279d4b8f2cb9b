"""The requests that a worker sends to a runner.

Unless it says otherwise, each request gets one answer: arrays, or a `BaccError`.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from bacc_common.batch.batching_rules import BatchingRules
from bacc_common.batch.info import BatchInfo
from bacc_common.batch.signature import Signature
from bacc_worker.functions import CallSettings, Code, PickledCode
from bacc_worker.runner.memory import View

TYPED = "\0"  # no input has such a name
PATCHED, PATCH = "\1", "\2"
"""The name of the numbers of the rows that a share's files hold in another version than a request
needs, and the prefix for the name of the right rows of each array."""
DEAD = "\3"
"""The name of the numbers of a share's rows that hold only removed items."""
ALLOWED = "\4"
"""The name of the packed bits that say which rows a search may find."""

Digests = Mapping[tuple[str, str], str]
"""The digests of code and weights, keyed by kind ("function" or "model") and name."""


class Load(NamedTuple):
    """The first request, to load the code. Its answer is an `Inventory` and the `Digests`."""

    code: Code | PickledCode
    path: Sequence[str]
    version: str | None
    """The version that the operator has stated for all of the code, if any."""
    defaults: CallSettings
    """The defaults for the settings that a function does not state."""
    first_digests: Digests | None = None
    """The digests that `version` stands for, once a runner has loaded the code."""


class Inventory(NamedTuple):
    """The functions and models that a runner has loaded, and their properties by name."""

    functions: dict[str, str]
    """The version of each function. `models` has the same for models."""
    models: dict[str, str]
    affine: Sequence[str] = ()
    signatures: Mapping[str, Signature] = {}
    max_batches: Mapping[str, int] = {}
    timeouts: Mapping[str, float] = {}
    warmed_up: Sequence[str] = ()
    rules: Mapping[str, BatchingRules] = {}
    examples: Mapping[str, Signature] = {}
    """The input and output tensors seen in each function's warm-up."""


class Apply(NamedTuple):
    """A request to call a function.

    It comes with the batch, and with any parameters under the name `TYPED`.
    """

    function: str
    version: str
    info: BatchInfo
    data_id: str = ""
    inputs: Mapping[str, View] = {}
    """In place of a batch: for each input, the array of the held data `data_id` to use."""
    start: int = 0
    stop: int | None = None
    """With `start`, the range of the held data's rows to use."""


class WarmUp(NamedTuple):
    """A request to compute a function's warm-up batch again. Its answer has no arrays."""

    function: str


class SearchShare(NamedTuple):
    """A request to search some rows of a share. It comes with the queries."""

    data_id: str
    inputs: Mapping[str, View]
    """The items, their norms and any removed places, by the names of their arrays."""
    start: int
    stop: int
    places: range | None
    """The places of the share's items in the dataset, if the share is uncoded."""
    k: int
    metric: str
    with_products: bool


class Differentiate(NamedTuple):
    """A request to compute gradients on a training set's share.

    It comes with the model's state. With no `step`, it only builds the model.
    """

    data_id: str
    inputs: Mapping[str, View]
    recipe: bytes
    parts: Sequence[int]
    step: bytes | None = None


class Attach(NamedTuple):
    """A request to map a held array, with no answer. The file comes over a separate socket."""

    data_id: str
    array: str


class Detach(NamedTuple):
    """A request to unmap the arrays of held data, with no answer."""

    data_id: str


class Trim(NamedTuple):
    """A request to free the shared memory that has been idle, with no answer."""
