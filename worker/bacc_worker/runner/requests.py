"""What a worker asks of a runner. Each request gets one answer: a value or a `BaccError`."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from bacc_common.data.batch import Batch
from bacc_common.functions import Code, PickledCode
from bacc_worker.runner.memory import Place


class Load(NamedTuple):
    """The first request. Its answer is a `Catalogue`."""

    code: Code | PickledCode
    path: Sequence[str]
    version: str | None
    """Stated by the operator, for all of that code."""


class Catalogue(NamedTuple):
    """Versions by name."""

    functions: dict[str, str]
    models: dict[str, str]


class Apply(NamedTuple):
    function: str
    version: str
    batch: Batch
    params: bytes | Mapping[str, Any]
    largest: Mapping[str, int]


class Differentiate(NamedTuple):
    """With no `step`, only build the model. The messages are serialised."""

    data_id: str
    recipe: bytes
    parts: Sequence[int]
    step: bytes | None = None
    state: Any = None


class Attach(NamedTuple):
    """Not answered. The file itself comes over the second socket."""

    data_id: str
    places: Mapping[str, Place]


class Detach(NamedTuple):
    """Not answered."""

    data_id: str


Request = Apply | Differentiate
