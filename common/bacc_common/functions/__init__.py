"""Finding and calling a user's function. The rest of bacc uses only the names listed here."""

from bacc_common.functions.builtins import FUNCTIONS
from bacc_common.functions.calling import Function
from bacc_common.functions.loading import Code, build_model, is_source, load_one

__all__ = ["FUNCTIONS", "Code", "Function", "build_model", "is_source", "load_one"]
