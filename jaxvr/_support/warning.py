"""The one kind of warning that the library issues."""

import sys
import types
import warnings


class StatusWarning(UserWarning):
    """A result that is not ok was returned outside tracing."""


def warn(message: str) -> None:
    """Issue a `StatusWarning` that points at the user's line."""
    frame = sys._getframe()
    depth = 1
    while frame.f_back is not None and _is_within_the_library(frame):
        frame = frame.f_back
        depth += 1
    warnings.warn(message, StatusWarning, stacklevel=depth)


def _is_within_the_library(frame: types.FrameType) -> bool:
    """Return whether the frame is jaxvr's, or that of a context manager which decorates its functions."""
    module = frame.f_globals.get("__name__", "")
    return module.startswith("jaxvr.") or module == "contextlib"
