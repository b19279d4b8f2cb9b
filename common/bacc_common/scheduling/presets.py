"""From an input and its options to the job's policy."""

from collections.abc import Sequence

from bacc_common.data.batch import Batch
from bacc_common.job.inputs import Inputs
from bacc_common.job.item_replies import ItemReplies
from bacc_common.job.items import Items
from bacc_common.job.job import Job
from bacc_common.job.options import Options
from bacc_common.job.result import AUTO
from bacc_common.job.share_replies import CodedReplies
from bacc_common.scheduling.policy import Policy, Terms
from bacc_common.scheduling.shares import SharePolicy
from bacc_common.scheduling.slices import SlicePolicy
from bacc_common.scheduling.workers import Worker, place, relieve
from bacc_common.schemes.baselines import Uncoded


def prepare(
    x: Batch, workers: int, options: Options, *, integers: bool = True, affine: bool = False
) -> Items | Inputs:
    """Check an input and, for a fixed scheme, arrange it. That can take long, in any thread."""
    if options.scheme == AUTO:
        return Items(x, options, integers=integers)
    return Inputs(x, workers, options, integers=integers, affine=affine)


def policy_for(
    data: Items | Inputs,
    options: Options,
    terms: Terms,
    workers: Sequence[Worker],
    *,
    shared: bool = False,
) -> Policy:
    """On `shared` workers, which come and go and serve other jobs, shares are sliced and moved."""
    if isinstance(data, Items):
        return SlicePolicy(Job(ItemReplies(data), options, data.audited), terms)
    scheme, job = data.scheme, Job(CodedReplies(data, options.robust), options, data.audited)
    places = place(workers, terms.function, scheme.expendable)
    if scheme.name == Uncoded.name or scheme.hedges:  # which have no second copy of a block
        places = relieve(places, scheme.blocks, terms.function, terms.arrived)
    raw = shared and isinstance(scheme, Uncoded)
    return SharePolicy(job, terms, places, sliced=shared, movable=shared or scheme.hedges, raw=raw)
