"""Recognising JAX's own functions in a jaxpr.

JAX's code carries no marks, so it is known by the modules and function names that a trace records. Those are
private to JAX. They are all listed here, and a test checks each on every supported version.
"""

import contextlib
import enum
import functools
import pathlib
from typing import Any

import jax
from jax.extend import source_info_util

from jaxvr.tracing.reading import Equation, Jaxpr, called, opened

LIBRARY_SCOPE = "jaxvr_library_code"
"""The `jax.named_scope` of equations that came from another library's function, once it is written out."""

_JAX_SOURCE = pathlib.PurePath(jax.__file__).parent / "_src"


class JaxModules(enum.Enum):
    """Groups of the modules and packages in `jax._src`."""

    # These compare numbers only to join the pieces of a smooth formula.
    SMOOTH = ("scipy.special", "ops.special", "numpy.linalg", "scipy.linalg", "lax.linalg")
    # These are continuous, but their derivatives jump.
    KINKED = ("nn.functions",)
    # JAX traces these once, so their tracebacks are those of their first caller.
    SHARED = ("numpy", "random", "scipy")
    # These run none of the user's code, apart from `jnp.piecewise`.
    NUMERICAL = ("numpy", "scipy", "nn", "random", "ops", "third_party")

    def hold(self, file: str) -> bool:
        """Return whether this source file is one of these modules, or lies in one of these packages."""
        module = _jax_module(file)
        return module is not None and any(f"{module}.".startswith(f"{name}.") for name in self.value)


class JaxFunction(enum.Enum):
    """Functions of JAX's, by the names that a trace records."""

    DYNAMIC_SLICE = "dynamic_slice"
    INDEXED_GET = "_IndexUpdateRef.get"
    LOGIT = "logit"
    NDTR = "ndtr"
    NDTRI = "_ndtri"
    NORMAL = "_normal_real"
    PIECEWISE = "_piecewise"
    SHUFFLE = "_shuffle"
    SIGNBIT = "signbit"
    UNIFORM = "_uniform"

    def has_body(self, jaxpr: Jaxpr) -> bool:
        """Return whether `jaxpr` is a trace of this function."""
        name, file = _origin(jaxpr)
        return name == self.value and _jax_module(file) is not None

    def made(self, equation: Equation) -> bool:
        """Return whether this function was running when the equation was made."""
        files = (frame.file_name for frame in _frames(equation) if frame.function_name == self.value)
        return any(_jax_module(file) is not None for file in files)


def calls_into(modules: JaxModules, equation: Equation) -> bool:
    """Return whether the equation calls a jitted function of these modules."""
    if not called(equation):
        return False
    _, file = _origin(equation.params["jaxpr"])
    return modules.hold(file)


def is_made_in(modules: JaxModules, equation: Equation) -> bool:
    """Return whether one of these modules lies between the equation and its nearest caller outside JAX."""
    for frame in _frames(equation):
        if modules.hold(frame.file_name):
            return True
        is_decorator = frame.file_name == contextlib.__file__
        if _jax_module(frame.file_name) is None and not is_decorator:
            break
    return False


def is_numerical_function(jaxpr: Jaxpr) -> bool:
    """Return whether `jaxpr` is a trace of a function of JAX's that runs none of the user's code."""
    _, file = _origin(jaxpr)
    return JaxModules.NUMERICAL.hold(file) and not JaxFunction.PIECEWISE.has_body(jaxpr)


def is_library_code(equation: Equation) -> bool:
    """Return whether it calls such a function or a Diffrax solver, or was written out from such a call."""
    name = called(equation)
    if name and (name == "diffeqsolve" or is_numerical_function(equation.params["jaxpr"])):
        return True
    return LIBRARY_SCOPE in str(equation.source_info.name_stack)


class _NoTraceback:
    def __bool__(self) -> bool:
        return False

    def as_python_traceback(self) -> None:
        return None


def own_tracebacks() -> contextlib.AbstractContextManager[Any]:
    """Give new equations their own tracebacks. Within a derivative rule, JAX gives them that of the call."""
    empty: Any = _NoTraceback()
    return source_info_util.user_context(empty)


def _frames(equation: Equation) -> list[Any]:
    """Return the calls that made the equation, from the innermost."""
    return getattr(equation.source_info.traceback, "frames", [])


def _origin(jaxpr: Jaxpr) -> tuple[str, str]:
    """Return the name of the function that was traced, and the file that defines it."""
    name, _, place = (opened(jaxpr).debug_info.func_src_info or "").partition(" at ")
    file, _, _line = place.rpartition(":")
    return name, file


@functools.lru_cache(maxsize=1024)
def _jax_module(file: str) -> str | None:
    """Return a source file's dotted name within `jax._src`, or None if it lies elsewhere."""
    path = pathlib.PurePath(file)
    if not path.is_relative_to(_JAX_SOURCE):
        return None
    return ".".join(path.relative_to(_JAX_SOURCE).with_suffix("").parts)
