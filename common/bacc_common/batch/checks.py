"""Checks of the names and numbers that users pass. Each error says what is allowed."""

import math
import numbers
import re
from collections.abc import Collection, Iterable

from bacc_common.errors import InputError

BUILT_IN = "built-in"
"""The version of the functions that come with bacc."""

_NAME = re.compile(r"[\w.:-]{1,100}")
_MAX_COUNT = 2**31 - 1
_MAX_AMOUNT = 1e9


def check_name(kind: str, name: object) -> str:
    """Check and return the name of a worker, function, model or the like.

    The characters are restricted because names end up in logs and metric labels.
    """
    if not isinstance(name, str) or not _NAME.fullmatch(name):
        raise InputError(
            f"{name!r:.120} is not a {kind} name: use up to 100 letters, digits and . : _ -"
        )
    return name


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"unknown {name} {value!r:.80}; choose one of {', '.join(choices)}")


def check_count(name: str, value: object, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")
    if int(value) > _MAX_COUNT:
        raise InputError(f"{name} is {value}, and may be at most {_MAX_COUNT}")
    return int(value)


def check_amount(name: str, value: object, *, zero: bool = True) -> float:
    amount = float(value) if isinstance(value, numbers.Real) else math.nan
    if isinstance(value, bool) or not 0 <= amount <= _MAX_AMOUNT or (amount == 0 and not zero):
        kind = "non-negative" if zero else "positive"
        raise InputError(f"{name} must be a {kind} number up to {_MAX_AMOUNT:g}, not {value!r}")
    return amount


def check_stragglers(stragglers: Iterable[int], workers: int) -> set[int]:
    if not isinstance(stragglers, Iterable):
        raise InputError(f"stragglers must list share numbers, such as [3, 7], not {stragglers!r}")
    lost = {check_count("a straggler", share, least=0) for share in stragglers}
    if lost and max(lost) >= workers:
        raise InputError(f"straggler {max(lost)} does not exist: the shares are 0 to {workers - 1}")
    if len(lost) == workers:
        raise InputError(f"all {workers} workers are stragglers, so there is nothing to decode")
    return lost
