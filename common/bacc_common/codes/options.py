"""A job's options, as one frozen value that is validated when it is made."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Self

from bacc_common.batch.checks import check_amount, check_choice, check_count
from bacc_common.batch.result import AUTO
from bacc_common.codes.arrange import ARRANGEMENTS
from bacc_common.codes.points import POINTS
from bacc_common.errors import InputError

PAPER_SCHEME = "berrut"
FILLS = ("none", "nearest", "kriging")
LOSSES = ("softmax", "sigmoid", "mse")
MAX_BLOCKS = 2048
DEFAULT_TIMEOUT = 600.0
_LEAST_COUNTS = {"blocks": 1, "wait_for": 1, "degree": 1, "audit": 0, "robust": 0}
CODING_OPTIONS = "wait_for", "blocks", "arrange", "points", "robust"
"""The options that only a fixed scheme has, and that ask for the paper's if none is named."""


@dataclass(frozen=True)
class Options:
    """How to code a job and when to stop waiting. `bacc.Client.compute` describes each field."""

    scheme: str = ""
    """Empty for "auto", or for `PAPER_SCHEME` if a job on numbers `asks_for_coding`."""
    blocks: int | None = None
    arrange: str = "similar"
    points: str = "chebyshev"
    params: Mapping[str, Any] = field(default_factory=dict)
    wait_for: int | None = None
    deadline: float | None = None
    tolerance: float | None = None
    audit: int = 0
    robust: int = 0
    degree: int | None = None
    smoothing: float = 0.0
    fill: str = "none"
    hedge_after: float | None = None
    asks_for_coding: bool = field(default=False, compare=False)
    """Whether one of the `CODING_OPTIONS` was given, be it with its default value."""

    def __post_init__(self) -> None:
        check_choice("arrange", self.arrange, ARRANGEMENTS)
        check_choice("points", self.points, POINTS)
        check_choice("fill", self.fill, FILLS)
        if not isinstance(self.scheme, str):
            raise InputError(f"scheme must be a name, not {self.scheme!r}")
        if not isinstance(self.params, Mapping) or not all(isinstance(k, str) for k in self.params):
            raise InputError(f"params must map names to values, not be {self.params!r}")
        for name, least in _LEAST_COUNTS.items():
            if (count := getattr(self, name)) is not None:
                object.__setattr__(self, name, check_count(name, count, least))
        for name in "deadline", "tolerance", "smoothing", "hedge_after":
            if (amount := getattr(self, name)) is not None:
                object.__setattr__(self, name, check_amount(name, amount, zero=name != "deadline"))
        if self.blocks is not None and self.blocks > MAX_BLOCKS:
            raise InputError(f"blocks is {self.blocks}, and may be at most {MAX_BLOCKS}")

    @property
    def scheme_for_numbers(self) -> str:
        """The scheme of a job with these options, if its items are numbers and may be cut."""
        return self.scheme or (PAPER_SCHEME if self.asks_for_coding else AUTO)

    @classmethod
    def of(cls, keywords: Mapping[str, Any]) -> Self:
        """Build the options from a public call's keywords, where None means the default."""
        for name in keywords:
            check_choice("option", name, OPTIONS)
        given = {name: value for name, value in keywords.items() if value is not None}
        return cls(**given, asks_for_coding=any(map(given.get, CODING_OPTIONS)))


OPTIONS = [option.name for option in fields(Options) if option.compare]
"""The names of the options that callers can give."""
