"""Finding and calling a user's function. The rest of bacc uses only the names listed here."""

from bacc_common.functions.builtins import FUNCTIONS
from bacc_common.functions.calling import Function
from bacc_common.functions.declaring import CallSettings, function, undeclared
from bacc_common.functions.loading import build_model, is_source, load_one
from bacc_common.functions.onnx_files import onnx_file
from bacc_common.functions.pickling import pickled
from bacc_common.functions.refusals import Refusal
from bacc_common.functions.sources import Code, PickledCode, Versioned
from bacc_common.functions.torch_modules import ModuleCaller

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
