"""Setting an automatic job up from what earlier ones have shown."""

import math
from collections import OrderedDict, deque
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import TypeVar
from weakref import WeakSet

import numpy as np

from bacc_common.coding.filling import neighbours_for
from bacc_common.data.batch import batch_of
from bacc_common.errors import InputError
from bacc_common.job.auto.approaches import AFFINE, CURVED, PLAIN, Approach, Contest, more_spares
from bacc_common.job.auto.costs import Cost, CostRecord
from bacc_common.job.auto.items import Items
from bacc_common.job.auto.job import AutoJob
from bacc_common.job.auto.plan import Plan
from bacc_common.job.auto.workers import Place, Slot, WorkerRecord
from bacc_common.job.inputs import Inputs
from bacc_common.job.options import DEFAULT_TIMEOUT, Options

T = TypeVar("T")

_OWN_OPTIONS = ("scheme", "params", "deadline", "tolerance", "audit", "arrange", "degree")
_DEFAULTS = Options()
_REMEMBERED = 256
_BYTES_PER_SECOND = 2e8  # of a result on its way back
_FILLING = 2.5e-7  # seconds for each pair of a filled item's neighbours


@dataclass
class FunctionRecord:
    """What is known of one function on items of one shape."""

    costs: CostRecord = field(default_factory=CostRecord)
    contests: OrderedDict[Hashable, Contest] = field(default_factory=OrderedDict)
    decoding: dict[str, deque[tuple[int, float]]] = field(default_factory=dict)
    """By scheme, the items and seconds of recent decodings."""
    result_bytes: float | None = None
    """Of one item."""
    failing: WeakSet[WorkerRecord] = field(default_factory=WeakSet)
    """The workers whose latest task failed."""

    def add_decoding(self, scheme: str, count: int, seconds: float) -> None:
        self.decoding.setdefault(scheme, deque(maxlen=8)).append((count, seconds))

    def decoding_seconds(self, scheme: str, items: Items) -> float:
        """Twice the usual time, or the longest of late. It may grow a little faster than a job."""
        if not (recent := self.decoding.get(scheme) or next(iter(self.decoding.values()), None)):
            return 0.015 + items.count * (
                (1e-5 if scheme else 3e-6) + 2e-8 * min(items.width, 4096)
            )
        times = sorted(s * max(items.count / n, (items.count / n) ** 0.5) for n, s in recent)
        return max(2 * times[len(times) // 2], times[-1])


@dataclass
class Setup:
    """A job that is settled but not yet built, which can take as long as arranging does."""

    items: Items
    slots: Sequence[Slot]
    options: Options
    record: FunctionRecord
    line: list[Place]
    plan: Plan
    approach: Approach = PLAIN
    contest: Contest | None = None
    coding: Callable[[], Inputs] | None = None
    why: str = ""

    def build(self) -> AutoJob:
        items, plan, coded = self.items, self.plan, self.coding() if self.coding else None
        if coded:
            count, blocks = items.count, coded.scheme.blocks
            members = [
                coded.grouping.block_index(block)[: len(range(block, count, blocks))]
                for block in range(blocks)
            ]
            items.order = np.concatenate(members)
            edges = [0, *np.cumsum([*map(len, members)]).tolist()]
            positions = [((edges[block], edges[block + 1]),) for block in range(blocks)]
            plan = replace(plan, layout=coded.scheme, blocks=positions)
        elif self.options.deadline or self.options.tolerance is not None:
            items.scatter()
        return AutoJob(items, len(self.slots), plan, self.options, coded=coded, why=self.why)


class Planner:
    """One for each set of workers. It is not for several threads."""

    def __init__(self) -> None:
        self._records: OrderedDict[Hashable, FunctionRecord] = OrderedDict()
        self._line: list[Place] = []

    def set_up(
        self,
        function: Hashable,
        items: Items,
        slots: Sequence[Slot],
        options: Options,
        *,
        elapsed: float = 0.0,
        affine: bool = False,
        timeout: float = DEFAULT_TIMEOUT,
    ) -> Setup:
        """`elapsed` is the part of the deadline that has already gone."""
        check_options(options)
        forms = tuple((name, array.shape[1:]) for name, array in items.fields.items())
        record = _remember(self._records, (function, forms), FunctionRecord)
        filling = _FILLING * neighbours_for(items.width) ** 2
        plan = Plan(
            items.count, record.costs.cost, timeout, filling=filling, tolerance=options.tolerance
        )
        setup = Setup(items, slots, options, record, self._line, plan)
        if (deadline := options.deadline) is not None:
            size = sum(array.nbytes for array in items.fields.values())
            size = size if record.result_bytes is None else int(record.result_bytes * items.count)
            way_back = min(0.01 + 0.04 * deadline, 0.1) + size / _BYTES_PER_SECOND
            answer_by = deadline - min(way_back, deadline / 4)
            setup.plan = replace(plan, answer_by=answer_by, has_deadline=True)
            _choose_approach(setup, setup.plan.answer_by - elapsed, affine)
        decoding = record.decoding_seconds(setup.approach.scheme, items)
        setup.plan = replace(setup.plan, decoding=decoding)
        return setup


def check_options(options: Options) -> None:
    for option in fields(options):
        name = option.name
        if name not in _OWN_OPTIONS and getattr(options, name) != getattr(_DEFAULTS, name):
            raise InputError(
                f"{name} does not apply to the auto scheme, which decides that for itself; "
                "give it a deadline or a tolerance, or choose another scheme"
            )
    if options.degree not in (None, 1):
        raise InputError(f"degree is {options.degree}, and auto makes use only of degree=1")


def _choose_approach(setup: Setup, left: float, proven: bool) -> None:
    """Leave the job plain if exact results should fit, or if it is too early to know."""
    items, cost, options = setup.items, setup.plan.cost, setup.options
    workers = sum(slot.is_ready for slot in setup.slots)
    # Shares go out all at once, so coding needs most workers free.
    if not cost.largest or 2 * workers <= len(setup.slots) or items.count < 2:
        return
    needed = _exact_seconds(cost, items.count, workers)
    if needed <= left:
        return
    affine = proven or options.degree == 1
    first: Sequence[Approach] = AFFINE if affine else CURVED
    if cost.per_item * items.count / workers > cost.fixed and not affine:
        first = PLAIN, *(approach for approach in first if approach.scheme)  # it can split again
    feasible = {PLAIN} | {
        approach
        for approach in (*first, *map(more_spares, first))
        if approach.scheme and _is_feasible(approach, setup, workers, left)
    }
    sizes = options.deadline or 0.0, items.count, len(setup.slots)
    key = affine, *(round(math.log(size, 1.15)) for size in sizes)
    setup.contest = _remember(setup.record.contests, key, Contest)
    setup.approach, on_trial = setup.contest.choose(first, feasible)
    scheme, blocks = setup.approach.scheme, setup.approach.blocks(workers)
    way = f"{scheme} with {workers - blocks} spare" if scheme else "filling in what is late"
    choice = f"{way} is on trial" if on_trial else f"{way} has served best"
    setup.why = f"exact results could take {needed:.3g} s, and "
    setup.why += choice if len(feasible) > 1 else "no code would help"
    if scheme:
        coded = Options(scheme, blocks, options.arrange, degree=1 if affine else None)
        setup.coding = lambda: Inputs(batch_of(items.fields), workers, coded, affine=proven)


def _exact_seconds(cost: Cost, count: int, workers: int) -> float:
    most = min(3, workers) if cost.has_slope else 1
    return min(cost.round_seconds(count, workers, copies) for copies in range(1, most + 1))


def _is_feasible(approach: Approach, setup: Setup, workers: int, left: float) -> bool:
    items, cost, blocks = setup.items, setup.plan.cost, approach.blocks(workers)
    if not 2 <= blocks <= items.count:
        return False
    decoding = setup.record.decoding_seconds(approach.scheme, items)
    seconds = cost.seconds(math.ceil(items.count / blocks)) * cost.slowdown(0.6)
    return seconds + decoding <= left and items.can_be_mixed


def _remember(recent: OrderedDict[Hashable, T], key: Hashable, make: Callable[[], T]) -> T:
    if key not in recent:
        recent[key] = make()
        if len(recent) > _REMEMBERED:
            recent.popitem(last=False)
    recent.move_to_end(key)
    return recent[key]
