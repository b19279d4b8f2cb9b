"""Keeping a job to one version of its function while workers have several."""

from dataclasses import replace
from typing import Literal, NamedTuple

from bacc_common.data.checks import BUILT_IN
from bacc_common.data.traits import NO_TRAITS, Traits
from bacc_common.job.options import Options
from bacc_master.workers.connection import Connection

Kind = Literal["function", "model"]


class Team(NamedTuple):
    """The workers that have one version."""

    version: str
    """Empty if they state none."""
    workers: list[Connection]
    among: int
    """The workers that have any version."""

    def traits(self, function: str) -> Traits:
        """The function's traits. If the workers' flags differ, it is whole if any says so."""
        stated = [worker.traits[function] for worker in self.workers if function in worker.traits]
        return max(stated, key=lambda traits: traits.whole, default=NO_TRAITS)

    def fit(self, options: Options) -> Options:
        """Shrink the counts that were meant for the whole cluster, for a rollout to fail no job."""
        if len(self.workers) == self.among or (options.wait_for or 0) > self.among:
            return options
        wait_for, blocks = (
            count and max(count * len(self.workers) // self.among, 1)
            for count in (options.wait_for, options.blocks)
        )
        return replace(options, wait_for=wait_for, blocks=blocks)


def largest_team(workers: list[Connection], kind: Kind, name: str) -> Team:
    """Of two that are as large, the one that a worker joined last."""
    versions = [worker.offers[kind][name] for worker in workers]
    if len(set(versions)) == 1:
        return Team(versions[0], workers, len(workers))
    if BUILT_IN in versions:  # those that state none have the same built-in functions
        versions = [version or BUILT_IN for version in versions]
    teams: dict[str, list[Connection]] = {}
    for worker, version in zip(workers, versions, strict=True):
        teams.setdefault(version, []).append(worker)
    version = max(teams, key=lambda v: (len(teams[v]), max(worker.joined for worker in teams[v])))
    return Team(version, teams[version], len(workers))
