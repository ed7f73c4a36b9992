"""The one kind of warning that the library issues."""

import os
import sys
import warnings
from typing import Any


class StatusWarning(UserWarning):
    """A result that is not ok was returned outside tracing."""


def warn(message: str) -> None:
    """Issue a `StatusWarning` that points at the user's line."""
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    frame: Any = sys._getframe()
    depth = 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, StatusWarning, stacklevel=depth)
