"""The coding schemes and their uncoded baselines.

To add a scheme, subclass `Scheme` in a file of its own and list it in `SCHEMES`.
"""

from dataclasses import replace
from functools import lru_cache
from typing import Any

from bacc_common.codes.options import PAPER_SCHEME, Options
from bacc_common.codes.schemes.base import Scheme
from bacc_common.codes.schemes.baselines import Hedged, Replication, Uncoded
from bacc_common.codes.schemes.berrut import Berrut
from bacc_common.codes.schemes.lagrange import Lagrange
from bacc_common.codes.schemes.parity import Parity
from bacc_common.codes.schemes.spline import Spline
from bacc_common.codes.schemes.systematic import Systematic
from bacc_common.errors import InputError

_KINDS: tuple[type[Scheme], ...] = (
    Berrut,
    Spline,
    Systematic,
    Parity,
    Lagrange,
    Uncoded,
    Replication,
    Hedged,
)
SCHEMES = {kind.name: kind for kind in _KINDS}
RAW_SCHEMES = Replication.name, Uncoded.name
"""The schemes whose shares are the items themselves, for data that stays on the workers."""
TRAINING_SCHEMES = Berrut.name, Spline.name, *RAW_SCHEMES
_OWN_OPTIONS = sorted({name for kind in _KINDS for name in kind.own_options})
_DEFAULTS = Options()


def make_scheme(options: Options, workers: int, items: int, *, affine: bool = False) -> Scheme:
    """Return the scheme that `options` ask for, with no more blocks than there are `items`."""
    if proven := affine and options.scheme == Parity.name:
        options = replace(options, degree=1)
    kind = SCHEMES[options.scheme]
    for name in _OWN_OPTIONS:
        if name not in kind.own_options and getattr(options, name) != getattr(_DEFAULTS, name):
            users = " or ".join(other.name for other in _KINDS if name in other.own_options)
            raise InputError(f"{name} does not apply to the {kind.name} scheme, only to {users}")
    blocks = min(options.blocks or kind.default_blocks(workers, options), items)
    own = tuple((name, getattr(options, name)) for name in kind.own_options)
    return _build(kind.name, workers, blocks, own, proven)


def training_scheme(options: Options) -> str:
    """Return the scheme that the options name or ask for. By default it is the exact one."""
    return options.scheme or (PAPER_SCHEME if options.asks_for_coding else Replication.name)


@lru_cache(maxsize=64)
def _build(
    name: str, workers: int, blocks: int, own: tuple[tuple[str, Any], ...], proven: bool
) -> Scheme:
    scheme = SCHEMES[name](workers, blocks, Options(scheme=name, **dict(own)))
    scheme.proven = proven
    return scheme
