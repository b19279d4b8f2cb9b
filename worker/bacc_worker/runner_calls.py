"""Checking a master's task, and turning it into a call for the pool of runners."""

import math
import pickle
from functools import lru_cache

from bacc_common.batch.fields import Fields
from bacc_common.batch.info import BatchInfo
from bacc_common.errors import InputError, UnknownFunctionError
from bacc_common.wire.frames import PARAMS, Received
from bacc_proto import worker_pb2 as pb
from bacc_worker.runner.calls import RunnerCall
from bacc_worker.runner.requests import TYPED, Apply, Differentiate, Inventory
from bacc_worker.shares.calls import ShareCall
from bacc_worker.shares.store import Store

_NOTICE = 0.005  # seconds of a call, before it is reported as running


def call_for(
    request: Received[pb.WorkRequest], inventory: Inventory, store: Store
) -> tuple[RunnerCall, ShareCall | None]:
    """Return a task's call, and the share of a dataset that must be lent to it, if there is one."""
    head, call = request.head, request.head.call
    if head.HasField("gradient"):
        step, state = head.gradient.step.SerializeToString(), {"": request["input"]}
        return gradient_call(head.gradient.data_id, step, state, inventory, store), None
    if not call.HasField("dataset"):
        if call.start or call.stop:
            raise InputError("start and stop are only for a call on a dataset")
        return _function_call(request, call, inventory, None), None
    share = ShareCall(store, call)
    if call.HasField("search"):
        return share.scan(request), share
    share.hides_dead = call.function not in inventory.affine
    return _function_call(request, call, inventory, share), share


def gradient_call(
    data_id: str, step: bytes | None, state: Fields, inventory: Inventory, store: Store
) -> RunnerCall:
    """Return the call for a training step. With no `step`, it only builds the model."""
    held = store.training_share(data_id)
    if held.recipe.model not in inventory.models:
        raise UnknownFunctionError(f"unknown model {held.recipe.model!r:.100}")
    request = Differentiate(data_id, held.views, held.recipe.SerializeToString(), held.parts, step)
    return RunnerCall(held.recipe.model, pickle.dumps(request), state, (data_id, held.files))


def _function_call(
    request: Received[pb.WorkRequest], call: pb.Call, inventory: Inventory, share: ShareCall | None
) -> RunnerCall:
    if (name := call.function) not in inventory.functions:
        raise UnknownFunctionError(f"unknown function {name!r:.100}")
    arrays = {} if share else request.unopened("input")
    if PARAMS in request.tensors:
        arrays[TYPED] = request[PARAMS]
    apply = _apply(call, share) if share else _pickled_apply(call.SerializeToString())
    notice = call.running_after if 0 < call.running_after < math.inf else _NOTICE
    return RunnerCall(
        name,
        apply,
        arrays,
        report_after=notice * call.report_running,
        may_warm_up=call.may_warm_up,
        timeout=inventory.timeouts.get(name),
        has_strikes=call.has_strikes,
    )


def _apply(call: pb.Call, share: ShareCall | None = None) -> bytes:
    info = BatchInfo(
        call.as_floats, dict(call.largest_integers), dict(call.tensor_types), call.whole, call.check
    )
    held = (share.data_id, share.views, call.start, call.stop or None) if share else ()
    return pickle.dumps(Apply(call.function, call.version, info, *held))


@lru_cache(maxsize=16)  # as task after task has the same call
def _pickled_apply(call: bytes) -> bytes:
    return _apply(pb.Call.FromString(call))
