"""Finding and calling a user's function. The rest of bacc uses only the names listed here."""

from bacc_worker.functions.builtins import FUNCTIONS
from bacc_worker.functions.calling import Function
from bacc_worker.functions.declaring import CallSettings, function, undeclared
from bacc_worker.functions.loading import build_model, is_source, load_one
from bacc_worker.functions.onnx_files import onnx_file
from bacc_worker.functions.pickling import pickled
from bacc_worker.functions.refusals import Refusal
from bacc_worker.functions.sources import Code, PickledCode, Versioned
from bacc_worker.functions.torch_modules import ModuleCaller

__all__ = [
    "FUNCTIONS",
    "CallSettings",
    "Code",
    "Function",
    "ModuleCaller",
    "PickledCode",
    "Refusal",
    "Versioned",
    "build_model",
    "function",
    "is_source",
    "load_one",
    "onnx_file",
    "pickled",
    "undeclared",
]
