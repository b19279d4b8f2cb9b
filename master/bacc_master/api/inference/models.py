"""Presenting the workers' functions as models of the Open Inference Protocol."""

import re
from collections.abc import Collection
from typing import Any, NamedTuple

from bacc_common import __version__
from bacc_common.batch.checks import BUILT_IN
from bacc_common.batch.signature import ANY, INPUT, OUTPUT, TEXT, Signature, TensorSpec
from bacc_common.errors import BaccError, UnknownFunctionError
from bacc_common.service.limits import Usage
from bacc_common.wire.signatures import signature_from_message
from bacc_master.api.inference.plans import Plan
from bacc_master.workers.registry import Registry
from bacc_master.workers.version_groups import VersionGroup

# A digest, or the built-in functions' version.
_UNSTATED_VERSION = re.compile(rf"[0-9a-f]{{12}}|{BUILT_IN}")
_ANY_BATCH = 2**31 - 1
_EXTENSIONS = ["binary_tensor_data", "model_configuration"]


class Model(NamedTuple):
    """One version of a function, and the `group` of workers that has it."""

    group: VersionGroup
    signature: Signature | None
    """The tensors that the function declares, which requests are checked against."""
    example: Signature | None
    """The tensors that the function took and returned in its warm-up."""
    output_types: dict[str, str]
    """The declared datatype of each output, by name."""
    plans: dict[bytes, Plan]
    """The plans of recent requests, by their descriptions."""

    def takes_bare(self, names: Collection[str]) -> bool:
        """Return whether the function gets these inputs as one array or list, and not in a dict.

        Clients name a single input as they like, so it goes in a dict only if the warm-up did.
        """
        if len(names) > 1 or self.signature or INPUT in names or not self.example:
            return len(names) == 1
        return [spec.name for spec in self.example.inputs] == [INPUT]

    def metadata(self) -> dict[str, Any]:
        inputs, outputs = self.signature or self.example or _undeclared(self.group)
        return {
            "name": self.group.name,
            "versions": [self.group.version],
            "platform": "onnx_onnxv1" if self.signature else "python",
            "inputs": [spec._replace(shape=spec.shape or (1,))._asdict() for spec in inputs],
            "outputs": [spec._asdict() for spec in outputs],
        }

    def config(self) -> dict[str, Any]:
        """Return the model's configuration in Triton's terms, whose `dims` omit the batch axis."""
        group, metadata = self.group, self.metadata()
        is_cut = not (group.rules.whole or group.rules.fixed_inputs)
        # Triton's tools fail on an input that has no axis beside that of the items.
        has_items = is_cut and all(len(tensor["shape"]) > 1 for tensor in metadata["inputs"])
        config = {
            "name": group.name,
            "platform": metadata["platform"],
            "max_batch_size": (group.max_batch or _ANY_BATCH) if has_items else 0,
        }
        for side in "input", "output":
            config[side] = [
                {
                    "name": tensor["name"],
                    "data_type": f"TYPE_{tensor['datatype'].replace(TEXT, 'STRING')}",
                    "dims": tensor["shape"][has_items:],
                    **({"format": "FORMAT_NONE"} if side == "input" else {}),
                }
                for tensor in metadata[f"{side}s"]
            ]
        return config | ({"dynamic_batching": {}} if group.merges else {})


class Models:
    """The models that a master serves, as derived from its registry of workers."""

    def __init__(self, registry: Registry, usage: Usage) -> None:
        self._registry, self._usage = registry, usage
        self._latest: dict[str, Model] = {}

    @property
    def server_ready(self) -> bool:
        """Whether the master is ready, which it is until it stops.

        Readiness needs no workers, because workers may only be able to reach a master that is
        ready.
        """
        return not self._usage.closed

    def server_metadata(self) -> dict[str, Any]:
        return {"name": "bacc", "version": __version__, "extensions": _EXTENSIONS}

    def index(self) -> list[dict[str, str]]:
        """List the models that workers have, each with the version that jobs use."""
        names = {name for worker in self._registry.workers for name in worker.offers["function"]}
        state = "READY" if self.server_ready else "UNAVAILABLE"
        return [
            {"name": name, "version": self._registry.group(name).version, "state": state}
            for name in sorted(names)
        ]

    def is_ready(self, name: str, version: str) -> bool:
        try:
            self.find(name, version)
        except BaccError:
            return False
        return self.server_ready

    def find(self, name: str, version: str) -> Model:
        """Return the model that a job starting now would use. Raises if `version` differs."""
        group = self._registry.group(name)
        # Clients written for Triton often ask for "1", its first version of any model.
        if version not in ("", group.version) and not (
            version == "1" and _UNSTATED_VERSION.fullmatch(group.version)
        ):
            raise UnknownFunctionError(
                f"jobs use version {group.version!r} of {name}, not {version!r:.100}; "
                "ask for that one, or for none"
            )
        model = self._latest.get(name)
        if model is None or model.group is not group:
            heartbeat = group.workers[0].heartbeat
            stated = heartbeat.signatures.get(name), heartbeat.examples.get(name)
            signature, example = (signature_from_message(own) if own else None for own in stated)
            types = {spec.name: spec.datatype for spec in signature.outputs} if signature else {}
            model = self._latest[name] = Model(group, signature, example, types, {})
        return model


def _undeclared(group: VersionGroup) -> Signature:
    """Return a placeholder signature for a function that says nothing about its tensors."""
    shape = (ANY, ANY) if group.merges else (ANY,)
    return Signature((TensorSpec(INPUT, "FP64", shape),), (TensorSpec(OUTPUT, "FP64", shape),))
