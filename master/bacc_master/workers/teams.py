"""Teams, which keep a job to one version of its function while workers have several."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

from bacc_common.data.traits import NO_TRAITS, Traits
from bacc_common.job.options import Options
from bacc_master.workers.connection import Connection

Kind = Literal["function", "model"]


@dataclass(frozen=True)
class Team:
    """The workers that have one version of a function or a model, and what they say about it."""

    name: str
    version: str
    workers: list[Connection]
    among: int
    """How many workers have any version of the function or model."""

    @cached_property
    def traits(self) -> Traits:
        """The function's traits. If the workers' flags differ, the most careful apply."""
        stated = [worker.traits.get(self.name, NO_TRAITS) for worker in self.workers]
        return max(stated, key=lambda traits: (traits.whole, not traits.independent))

    @cached_property
    def max_batch(self) -> int | None:
        """The lowest `max_batch` that any of the workers states."""
        return min(filter(None, (w.max_batches.get(self.name) for w in self.workers)), default=None)

    @cached_property
    def merges(self) -> bool:
        """Whether requests may share a call, which a `max_batch` on every worker allows."""
        return not self.traits.whole and all(self.name in w.max_batches for w in self.workers)

    def fit(self, options: Options) -> Options:
        """Scale `wait_for` and `blocks` down from the whole cluster to this team.

        Otherwise a job whose counts were meant for all workers would fail during a rollout.
        """
        if len(self.workers) == self.among or (options.wait_for or 0) > self.among:
            return options
        wait_for, blocks = (
            count and max(count * len(self.workers) // self.among, 1)
            for count in (options.wait_for, options.blocks)
        )
        return replace(options, wait_for=wait_for, blocks=blocks)


def largest_team(workers: list[Connection], kind: Kind, name: str) -> Team:
    """Return the largest team with one version. On a tie, the team with the newest worker wins."""
    versions = [worker.offers[kind][name] for worker in workers]
    if len(set(versions)) == 1:
        return Team(name, versions[0], workers, len(workers))
    teams: dict[str, list[Connection]] = {}
    for worker, version in zip(workers, versions, strict=True):
        teams.setdefault(version, []).append(worker)
    version = max(teams, key=lambda v: (len(teams[v]), max(worker.joined for worker in teams[v])))
    return Team(name, version, teams[version], len(workers))
