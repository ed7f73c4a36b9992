"""Results and their statuses."""

from jaxvr._support.warning import StatusWarning, warn
from jaxvr.results.count import Count
from jaxvr.results.estimate import ControlFit, Diagnostics, Estimate, Plan
from jaxvr.results.status import ADVICE, Flags, Result, Status, StatusError, flag, union

__all__ = [
    "ADVICE",
    "ControlFit",
    "Count",
    "Diagnostics",
    "Estimate",
    "Flags",
    "Plan",
    "Result",
    "Status",
    "StatusError",
    "StatusWarning",
    "flag",
    "union",
    "warn",
]
