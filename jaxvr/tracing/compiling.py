"""`jax.jit` for the library's own functions, in a cache whose size is bounded."""

import functools
import threading
from collections.abc import Callable, Hashable
from typing import Any, Generic, TypeVar

import jax
from jax.extend.core import jaxpr_as_fun

from jaxvr._support.arrays import is_staging, library_settings
from jaxvr._support.pytree import is_traced
from jaxvr.tracing.programs import Program, programs_in
from jaxvr.tracing.stacks import in_small_stacks

T = TypeVar("T")
Options = tuple[tuple[str, Any], ...]

# Each CPU kernel takes a few memory maps, of which Linux allows a process 65,530.
_MOST_KEPT = 64
_kept: dict[tuple[Hashable, tuple[Program, ...]], Any] = {}  # the least recently used first
_lock = threading.RLock()  # a garbage collection may call `forget` while it is held

# These passes cut a kernel up, for threads or for a tree of partial sums. A chunk is too small to gain.
_NO_SPLITTING = ("xla_disable_hlo_passes", "cpu-parallel-task-assigner,tree_reduction_rewriter")
# The library YNNPACK multiplies matrices well, but is slow to reduce the short axes of a typical draw.
_ONLY_PRODUCTS = ("xla_cpu_experimental_ynn_fusion_type", "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT")
FAST_TO_RUN: Options = (("xla_cpu_prefer_vector_width", 512), _NO_SPLITTING, _ONLY_PRODUCTS)
# For programs that see only a few thousand points. XLA's older emitters, where it has them, seldom vectorise.
FAST_TO_COMPILE: Options = (
    ("xla_cpu_use_fusion_emitters", False),
    ("xla_backend_optimization_level", 2),
    ("xla_llvm_disable_expensive_passes", True),
    _NO_SPLITTING,
)


class compiled(Generic[T]):
    """`function` under `jit`. Its compiled code is freed with the `Traced` functions among its arguments.

    `options` are XLA's. They are left out under a trace, where JAX allows none, and where XLA lacks them.
    """

    def __init__(
        self, function: Callable[..., T], static_argnums: tuple[int, ...] = (), options: Options = ()
    ) -> None:
        self._function, self._static_argnums, self._options = function, static_argnums, options

    def __call__(self, *args: Any) -> T:
        return self.jitted_for(*args)(*args)

    def jitted_for(self, *args: Any) -> Any:
        """The `jax.jit` function that serves arguments like these, for a loop to look up once."""
        programs = programs_in(args)
        options = () if not self._options or is_traced(args) or is_staging() else _known(self._options)
        with _lock:
            key = ((self, options), programs)
            jitted = _kept[key] = _kept.pop(key, None) or self._jit(options)
            for oldest in list(_kept)[:-_MOST_KEPT]:
                _kept.pop(oldest, None)
        return jitted

    def _jit(self, options: Options) -> Any:
        # JAX keeps compiled code for as long as its function lives, so each entry needs one of its own.
        @functools.wraps(self._function)
        @library_settings()
        def function(*args: Any) -> T:
            return in_small_stacks(lambda: self._function(*args), args)

        return jax.jit(function, static_argnums=self._static_argnums, compiler_options=dict(options) or None)


def traced_once(function: Callable[..., T], *examples: Any) -> Callable[..., T]:
    """Trace `function` now, and return its trace as a function of arguments like the `examples`.

    `jit` alone would trace it again under each `vmap`, since the mapped axes are part of its cache's key.
    """
    jaxpr, shapes = jax.make_jaxpr(jax.jit(function), return_shape=True)(*examples)

    def replayed(*args: Any) -> T:
        return jax.tree.unflatten(jax.tree.structure(shapes), jaxpr_as_fun(jaxpr)(*jax.tree.leaves(args)))

    return replayed


def forget(program: Program | None) -> None:
    """Free all that was compiled from `program`."""
    with _lock:
        for key in [key for key in list(_kept) if program in key[1]]:
            _kept.pop(key, None)


@functools.cache
def _known(options: Options) -> Options:
    """An unknown option is refused by name, before anything is compiled."""
    try:
        jax.jit(lambda: (), compiler_options=dict(options)).lower().compile()
    except jax.errors.JaxRuntimeError as error:
        rest = tuple(option for option in options if option[0] not in str(error))
        return _known(rest) if len(rest) < len(options) else ()
    return options
