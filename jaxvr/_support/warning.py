"""The one kind of warning that the library issues."""

import sys
import warnings
from typing import Any


class StatusWarning(UserWarning):
    """A result that is not ok was returned outside tracing."""


def warn(message: str) -> None:
    """Issue a `StatusWarning` that points at the user's line."""
    frame: Any = sys._getframe()
    depth = 1
    while frame.f_back is not None and frame.f_globals.get("__name__", "").startswith("jaxvr."):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, StatusWarning, stacklevel=depth)
