"""Choosing the scheduling policy for a job's prepared input."""

from collections.abc import Sequence

from bacc_common.codes.schemes.baselines import Uncoded
from bacc_master.jobs.inputs import Inputs
from bacc_master.jobs.item_replies import ItemReplies
from bacc_master.jobs.items import Items
from bacc_master.jobs.job import Job
from bacc_master.jobs.share_replies import CodedReplies
from bacc_master.jobs.whole import WholeReply, WholeRequest
from bacc_master.scheduler.policy import Policy
from bacc_master.scheduler.shares import SharePolicy
from bacc_master.scheduler.slices import SlicePolicy
from bacc_master.scheduler.spec import JobSpec
from bacc_master.scheduler.workers import Worker, place, relieve


def policy_for(
    data: Items | Inputs, spec: JobSpec, workers: Sequence[Worker], *, shared: bool = False
) -> Policy:
    """Build the scheduling policy for a prepared input.

    `shared` workers come and go and serve other jobs, so on them shares are cut into slices and may
    move from one worker to another.
    """
    options = data.options
    if isinstance(data, Items):
        replies = WholeReply(data) if isinstance(data, WholeRequest) else ItemReplies(data)
        return SlicePolicy(Job(replies, options, data.audited, data.check), spec)
    job = Job(CodedReplies(data, options.robust), options, data.audited, data.check)
    scheme = data.scheme
    places = place(workers, spec.function, scheme.expendable)
    if scheme.name == Uncoded.name or scheme.hedges:  # which have no second copy of a block
        places = relieve(places, scheme.blocks, spec.function, spec.arrived)
    raw = shared and isinstance(scheme, Uncoded)
    return SharePolicy(job, spec, places, sliced=shared, movable=shared or scheme.hedges, raw=raw)
