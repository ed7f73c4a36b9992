"""Recognising the functions of JAX, and of the solvers built on it, in a jaxpr.

Their code carries no marks, so it is known by the modules and function names that a trace records. Those
are private. They are all listed here, and tests check them on every supported version.
"""

import contextlib
import enum
import functools
import itertools
import pathlib
import sys
from collections.abc import Iterator, Sequence
from typing import Any

from jax.extend import source_info_util

from jaxvr.tracing.reading import Equation, Jaxpr, called, opened

LIBRARY_SCOPE = "jaxvr_library_code"
"""The `jax.named_scope` of equations that came from another library's function, once it is written out."""

_PACKAGES = ("jax", "diffrax", "equinox", "lineax", "optimistix")

# JAX's smooth functions that compare numbers or factor a matrix, in modules where other functions may jump.
SMOOTH_FUNCTIONS = {
    "jax._src.numpy.linalg": ("_det", "_lstsq", "_pinv", "cond", "solve"),
    "jax._src.scipy.linalg": ("expm",),
    "jax._src.lax.erf": ("log_ndtr", "ndtr"),  # from jax 0.12
    "jax._src.numpy.ufuncs": ("hypot",),
}
JUMPING_FUNCTIONS = ("comb", "factorial", "gammasgn")  # the exceptions in `JaxModules.SMOOTH`

_SOLVERS = ("diffeqsolve", "_odeint_wrapper")
_SOLVERS_MODULES = ("jax.experimental.ode", "diffrax", "equinox.internal", "lineax", "optimistix")
_EVENTS_TEST = "_outer_cond_fn"  # Diffrax's
# Their `custom_vjp` rules give the derivative of a loop as it ran.
_ADJOINTS_MODULES = ("jax.experimental.ode", "diffrax", "equinox.internal._loop")
_WRAPPERS = ("jax._src", "equinox._ad", "equinox._module", "equinox._jit")
_ERROR_CHECKS = ("equinox._errors",)


class JaxModules(enum.Enum):
    """Groups of the modules and packages in `jax._src`."""

    # These compare numbers only to join the pieces of a smooth formula.
    SMOOTH = ("scipy.special", "ops.special", "lax.other", "third_party.scipy.special")
    # So do the derivatives of these, but their own primitives may jump.
    FACTORS = ("lax.linalg",)
    # These are continuous, but their derivatives jump.
    KINKED = ("nn.functions",)
    # JAX traces these once, so their tracebacks are those of their first caller.
    SHARED = ("numpy", "random", "scipy")
    # These run none of the user's code, apart from `jnp.piecewise`.
    NUMERICAL = ("numpy", "scipy", "nn", "random", "ops", "third_party")

    def hold(self, file: str) -> bool:
        """Return whether this source file is one of these modules, or lies in one of these packages."""
        return _lies_in(file, tuple(f"jax._src.{name}" for name in self.value))


class JaxFunction(enum.Enum):
    """Functions of JAX's, by the names that a trace records."""

    DYNAMIC_SLICE = "dynamic_slice"
    INDEXED_GET = "_IndexUpdateRef.get"
    LOGIT = "logit"
    NDTR = "ndtr"
    NDTRI = "_ndtri"
    NORMAL = "_normal_real"
    PIECEWISE = "_piecewise"
    POISSON = "_poisson"
    SHUFFLE = "_shuffle"
    SIGNBIT = "signbit"
    SLOGDET = "_slogdet_lu"
    UNIFORM = "_uniform"

    def has_body(self, jaxpr: Jaxpr) -> bool:
        """Return whether `jaxpr` is a trace of this function."""
        name, file = _origin(jaxpr)
        return name == self.value and _is_jax_source(file)

    def made(self, equation: Equation) -> bool:
        """Return whether this function was running when the equation was made."""
        files = (frame.file_name for frame in _frames(equation) if frame.function_name == self.value)
        return any(map(_is_jax_source, files))


def calls_into(modules: JaxModules, equation: Equation) -> bool:
    """Return whether the equation calls a jitted function of these modules."""
    if not called(equation):
        return False
    _, file = _origin(equation.params["jaxpr"])
    return modules.hold(file)


def is_continuous_function(jaxpr: Jaxpr, modules: Sequence[JaxModules]) -> bool:
    """Return whether `jaxpr` is a trace of a function of these modules, or of another that is smooth."""
    name, file = _origin(jaxpr)
    return _is_continuous(name, file, modules)


def is_made_by_continuous_function(equation: Equation, modules: Sequence[JaxModules]) -> bool:
    """Return whether such a function lies between the equation and its nearest caller outside JAX."""
    frames = itertools.takewhile(lambda frame: _is_jax_source(frame.file_name), _callers(equation))
    return any(_is_continuous(frame.function_name, frame.file_name, modules) for frame in frames)


def _is_continuous(name: str, file: str, modules: Sequence[JaxModules]) -> bool:
    if any(name in names and _lies_in(file, (module,)) for module, names in SMOOTH_FUNCTIONS.items()):
        return True
    return name not in JUMPING_FUNCTIONS and any(group.hold(file) for group in modules)


def calls_a_solver(equation: Equation) -> bool:
    """Return whether the equation calls Diffrax's or JAX's solver of differential equations."""
    return called(equation) in _SOLVERS


def is_solvers_own(equation: Equation) -> bool:
    """Return whether a solver made the equation to choose its steps, and not to test for an event."""
    author = _author(equation)
    if author is None or author.function_name.endswith(_EVENTS_TEST):
        return False
    return _lies_in(author.file_name, _SOLVERS_MODULES)


def is_signed_logsumexp(equation: Equation) -> bool:
    """Return whether it is the rule that, from jax 0.12, gives `logsumexp` and then its sign."""
    if equation.primitive.name != "custom_jvp_call" or len(equation.outvars) != 2:
        return False
    _, file = _origin(equation.params["call_jaxpr"])
    return _lies_in(file, ("jax._src.ops.special",))


def is_error_check(equation: Equation) -> bool:
    """Return whether the equation is part of Equinox's `error_if`, which passes a value on or raises."""
    author = _author(equation)
    return author is not None and _lies_in(author.file_name, _ERROR_CHECKS)


def is_adjoint(equation: Equation) -> bool:
    """Return whether the equation is a `custom_vjp` whose derivative is known to be that of its body."""
    if equation.primitive.name != "custom_vjp_call":
        return False
    author = _author(equation)
    return author is not None and _lies_in(author.file_name, _ADJOINTS_MODULES)


def is_numerical_function(jaxpr: Jaxpr) -> bool:
    """Return whether `jaxpr` is a trace of a function of JAX's that runs none of the user's code."""
    _, file = _origin(jaxpr)
    return JaxModules.NUMERICAL.hold(file) and not JaxFunction.PIECEWISE.has_body(jaxpr)


def is_library_code(equation: Equation) -> bool:
    """Return whether it calls such a function or a Diffrax solver, or was written out from such a call."""
    name = called(equation)
    if name and (calls_a_solver(equation) or is_numerical_function(equation.params["jaxpr"])):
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


def _callers(equation: Equation) -> Iterator[Any]:
    """Yield those calls, but for the ones of decorators."""
    return (frame for frame in _frames(equation) if frame.file_name != contextlib.__file__)


def _author(equation: Equation) -> Any:
    """Return the innermost of those calls that is not just a transformation's, or None."""
    return next((frame for frame in _callers(equation) if not _lies_in(frame.file_name, _WRAPPERS)), None)


def _origin(jaxpr: Jaxpr) -> tuple[str, str]:
    """Return the name of the function that was traced, and the file that defines it."""
    name, _, place = (opened(jaxpr).debug_info.func_src_info or "").partition(" at ")
    file, _, _line = place.rpartition(":")
    return name, file


def _is_jax_source(file: str) -> bool:
    return _lies_in(file, ("jax._src",))


@functools.lru_cache(maxsize=4096)
def _lies_in(file: str, modules: tuple[str, ...]) -> bool:
    """Return whether a source file is one of these modules, or lies in one of these packages."""
    path = pathlib.PurePath(file)
    for name in _PACKAGES:
        if name not in sys.modules:  # then none of its code has run
            continue
        folder = pathlib.PurePath(sys.modules[name].__path__[0])
        if path.is_relative_to(folder):
            dotted = ".".join((name, *path.relative_to(folder).with_suffix("").parts))
            return any(f"{dotted}.".startswith(f"{module}.") for module in modules)
    return False
