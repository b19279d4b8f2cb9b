"""Version groups, which keep a job to one version of its function while workers have several."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

from bacc_common.batch.batching_rules import NO_RULES, BatchingRules
from bacc_common.codes.options import Options
from bacc_master.workers.connection import Connection

Kind = Literal["function", "model"]


@dataclass(frozen=True)
class VersionGroup:
    """The workers that have one version of a function or a model, and what they say about it."""

    name: str
    version: str
    workers: list[Connection]
    among: int
    """How many workers have any version of the function or model."""

    @cached_property
    def rules(self) -> BatchingRules:
        """The function's rules. If the workers' flags differ, the most careful apply."""
        stated = [worker.rules.get(self.name, NO_RULES) for worker in self.workers]
        return max(stated, key=lambda rules: (rules.whole, not rules.independent))

    @cached_property
    def max_batch(self) -> int | None:
        """The lowest `max_batch` that any of the workers states."""
        return min(filter(None, (w.max_batches.get(self.name) for w in self.workers)), default=None)

    @cached_property
    def merges(self) -> bool:
        """Whether requests may share a call, which a `max_batch` on every worker allows."""
        return not self.rules.whole and all(self.name in w.max_batches for w in self.workers)

    @property
    def is_affine(self) -> bool:
        return self.name in self.workers[0].affine

    def fit(self, options: Options) -> Options:
        """Scale `wait_for` and `blocks` down from the whole cluster to this group.

        Otherwise a job whose counts were meant for all workers would fail during a rollout.
        """
        if len(self.workers) == self.among or (options.wait_for or 0) > self.among:
            return options
        wait_for, blocks = (
            count and max(count * len(self.workers) // self.among, 1)
            for count in (options.wait_for, options.blocks)
        )
        return replace(options, wait_for=wait_for, blocks=blocks)


def largest_group(workers: list[Connection], kind: Kind, name: str) -> VersionGroup:
    """Return the largest group with one version. On a tie, the newest worker decides."""
    versions = [worker.offers[kind][name] for worker in workers]
    if len(set(versions)) == 1:
        return VersionGroup(name, versions[0], workers, len(workers))
    groups: dict[str, list[Connection]] = {}
    for worker, version in zip(workers, versions, strict=True):
        groups.setdefault(version, []).append(worker)
    version = max(
        groups, key=lambda v: (len(groups[v]), max(worker.joined for worker in groups[v]))
    )
    return VersionGroup(name, version, groups[version], len(workers))
