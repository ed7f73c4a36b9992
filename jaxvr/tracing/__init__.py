"""Users' functions as jaxprs: traced on every call, and compiled once for each thing that they compute."""

from jaxvr.tracing.compiling import compiled
from jaxvr.tracing.complements import jaxvr_complement as complement
from jaxvr.tracing.marks import continuous, may_jump, may_kink, users_code
from jaxvr.tracing.programs import Traced
from jaxvr.tracing.trace import trace, type_of

__all__ = [
    "Traced",
    "compiled",
    "complement",
    "continuous",
    "may_jump",
    "may_kink",
    "trace",
    "type_of",
    "users_code",
]
