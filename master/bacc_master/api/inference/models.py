"""The workers' functions as the protocol's models."""

import re
from typing import Any, NamedTuple

from bacc_common import __version__
from bacc_common.data.checks import BUILT_IN
from bacc_common.data.signature import ANY, Signature, TensorSpec
from bacc_common.errors import BaccError, UnknownFunctionError
from bacc_common.service.limits import Usage
from bacc_common.wire.signatures import signature_from_message
from bacc_master.workers.registry import Registry
from bacc_master.workers.teams import largest_team

INPUT, OUTPUT = "input", "output"
_UNDECLARED = Signature((TensorSpec(INPUT, "FP64", (ANY,)),), (TensorSpec(OUTPUT, "FP64", (ANY,)),))
# A digest, the built-in functions' version, or none.
_UNSTATED_VERSION = re.compile(rf"[0-9a-f]{{12}}|{BUILT_IN}|")


class Model(NamedTuple):
    name: str
    version: str
    signature: Signature | None

    def metadata(self) -> dict[str, Any]:
        inputs, outputs = self.signature or _UNDECLARED
        return {
            "name": self.name,
            "versions": [self.version] if self.version else [],
            "platform": "onnx_onnxv1" if self.signature else "python",
            "inputs": [spec._replace(shape=spec.shape or (1,))._asdict() for spec in inputs],
            "outputs": [spec._asdict() for spec in outputs],
        }


class Models:
    def __init__(self, registry: Registry, usage: Usage) -> None:
        self._registry, self._usage = registry, usage

    @property
    def server_ready(self) -> bool:
        """It needs no workers, because they may only be able to reach a master that is ready."""
        return not self._usage.closed

    def server_metadata(self) -> dict[str, Any]:
        return {"name": "bacc", "version": __version__, "extensions": ["binary_tensor_data"]}

    def is_ready(self, name: str, version: str) -> bool:
        try:
            self.find(name, version)
        except BaccError:
            return False
        return self.server_ready

    def find(self, name: str, version: str) -> Model:
        """The model as a job that started now would use it."""
        team = largest_team(self._registry.having("function", name), "function", name)
        # Clients written for Triton often ask for "1", its first version of any model.
        first = version == "1" and _UNSTATED_VERSION.fullmatch(team.version)
        if version not in ("", team.version) and not first:
            raise UnknownFunctionError(
                f"jobs use version {team.version!r} of {name}, not {version!r:.100}; "
                "ask for that one, or for none"
            )
        declared = team.workers[0].heartbeat.signatures.get(name)
        return Model(name, team.version, signature_from_message(declared) if declared else None)
