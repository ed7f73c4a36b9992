"""Tracing a user's function, as a fresh `jax.jit` of it would.

It is traced on every call, and the fingerprint of the trace finds what was compiled for it. A function that
is already jitted is traced only when JAX would trace it again.
"""

import contextlib
import pickle
import random
import threading
import weakref
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxvr._support.arrays import is_staging
from jaxvr._support.checks import describe
from jaxvr._support.linalg import full_precision
from jaxvr._support.pytree import is_traced
from jaxvr.tracing.compiling import forget
from jaxvr.tracing.fingerprint import Fingerprint, contents, unwrapped
from jaxvr.tracing.programs import Program, Traced, constants_of
from jaxvr.tracing.reading import Axes, Jaxpr, opened, primitive_names
from jaxvr.tracing.rewriting import with_constants_outside
from jaxvr.tracing.statics import with_statics_shown

# One coin flip from a shared generator goes unnoticed in this many traces once in a million times.
_TRACES_OF_A_SUSPECT = 20

_programs: "weakref.WeakValueDictionary[Hashable, Program]" = weakref.WeakValueDictionary()
_of_jitted: "weakref.WeakKeyDictionary[Any, dict[int, Traced]]" = weakref.WeakKeyDictionary()
_lock = threading.Lock()


def type_of(argument: Any) -> jax.ShapeDtypeStruct:
    """What JAX makes of one leaf of a user's `args`."""
    if isinstance(argument, jax.ShapeDtypeStruct):
        return argument
    try:
        aval = jax.typeof(argument)
    except TypeError:
        raise TypeError(
            f"args are traced, so they must be numbers, arrays or pytrees of them, not {describe(argument)}. "
            "Convert it, or give it to the model through a closure or functools.partial."
        ) from None
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type)


def derivatives_of(tree: Any) -> int:
    """Return how many derivatives are being taken in `tree`, unless a `jit` lies between."""
    taken = []
    probe = jax.custom_jvp(lambda leaves: leaves)

    @probe.defjvp
    def rule(primals: Any, tangents: Any) -> Any:
        taken.append(True)
        return probe(*primals), tangents[0]

    if tracers := [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.core.Tracer)]:
        probe(tracers)
    return len(taken)


def callers_order(tree: Any) -> int:
    """Return how many derivatives a caller takes in `tree`. Under `jit`, one may be taken later."""
    if not is_traced(tree):
        return 0
    return 1 if is_staging() else derivatives_of(tree)


def overflows(value: Any) -> bool:
    """Whether it holds NumPy integers that are too large for JAX's."""
    if not isinstance(value, np.ndarray | np.generic) or value.dtype.kind not in "iu":
        return False
    return bool((value.astype(jax.dtypes.canonicalize_dtype(value.dtype), copy=False) != value).any())


def trace(name: str, f: Callable[..., Any], *args: Any, order: int = 0, axes: Axes = ()) -> Traced:
    """`f`, for arguments with the shapes and dtypes of `args`, of which the first is the draw.

    `name` is what messages call it. `order` is how many derivatives the library itself will take; a
    caller's own `grad` is allowed for. `axes` are those that it will be mapped over.
    """
    leaves, structure = jax.tree.flatten(args)
    types = tuple(map(type_of, leaves))
    args = jax.tree.unflatten(structure, types)
    order += callers_order(leaves)
    has_statics = len(jax.tree.leaves(with_statics_shown(args))) > len(leaves)
    if axes or has_statics or not isinstance(f, jax.stages.Wrapped):
        return _trace(name, f, args, order, axes)
    with _tracing_settings():
        by_order = _of_jitted.setdefault(opened(f.trace(*args).jaxpr), {})
    traced = by_order.get(order) or _trace(name, f, args, order)
    return traced if is_traced(traced) else by_order.setdefault(order, traced)


@contextlib.contextmanager
def _tracing_settings() -> Iterator[None]:
    """With no ambient mesh, so that the trace can be replayed on any, and inside `shard_map`."""
    no_mesh = jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ()))
    with full_precision(), no_mesh, jax.disable_jit(False):
        yield


def trace_once(
    f: Callable[..., Any], args: tuple[Any, ...], uncached: bool, axes: Axes = ()
) -> tuple[Jaxpr, Any]:
    """The jaxpr and its outputs' shapes. If `uncached`, even the functions that `f` calls are traced anew."""
    with _tracing_settings():
        axes += ((object(), 1),) * uncached  # JAX has cached nothing under a new axis name
        return jax.make_jaxpr(lambda *args: f(*with_statics_shown(args)), axis_env=axes, return_shape=True)(
            *args
        )


def _trace(name: str, f: Callable[..., Any], args: tuple[Any, ...], order: int, axes: Axes = ()) -> Traced:
    closed, returns, found = _trace_twice(name, f, args, axes)
    outputs, structure = jax.tree.flatten(returns)
    drawn = len(jax.tree.leaves(args[:1]))
    key: Hashable = (found.key, drawn, structure, tuple(map(type_of, outputs)))
    if found.has_rules:
        key = (key, _rules(closed, order + callers_order(closed.consts)))
    if (program := _programs.get(key)) is None:
        with _tracing_settings():
            new = Traced.of(closed, returns, drawn, axes).program
        with _lock:
            program = _programs.setdefault(key, new)
        if found.holds_data and program is new:
            _forget_with(getattr(f, "__self__", f), program)
    return Traced(constants_of(closed), program)


def _trace_twice(
    name: str, f: Callable[..., Any], args: tuple[Any, ...], axes: Axes
) -> tuple[Jaxpr, Any, Fingerprint]:
    """Two traces differ if `f` has randomness of its own, and share the bodies that JAX has cached."""
    cells: list[Any] = []

    def once(uncached: bool = False) -> tuple[Jaxpr, Any, Fingerprint, Hashable]:
        closed, returns = trace_once(f, args, uncached, axes)
        found = Fingerprint(closed, cells)
        return closed, returns, found, (*found.numbers, *map(_sample_of, closed.consts))

    def refuse_if(differs: bool) -> None:
        if differs:
            raise TypeError(
                f"{name} draws from numpy.random or random, or for another reason differs from one call to "
                "the next. It is traced, so every draw would reuse that one number. Add the number to "
                "inputs; or, if it is meant to be fixed, draw it outside."
            )

    generators = _shared_generators()
    first, numbers = once()[2:]
    cells += first.cells
    closed, returns, found, again = once()
    refuse_if(again != numbers)
    # JAX reuses its trace of a module-level loop body or jitted function, with the globals it read then.
    is_cached = any(a is b for a, b in zip(first.bodies, found.bodies, strict=False))
    if is_cached:
        closed, returns, found, again = once(uncached=True)
        refuse_if(again != numbers and once(uncached=True)[3] != again)
    if _shared_generators() != generators:  # by this function, or by another thread
        refuse_if(any(once(is_cached)[3] != again for _ in range(_TRACES_OF_A_SUSPECT)))
    if not found.holds_data:
        return closed, returns, found
    with _tracing_settings():  # JAX's caches outlive the model, and would keep its arrays with the program
        final = with_constants_outside(closed)
    return final, returns, found if final is closed else Fingerprint(final, cells)


def _shared_generators() -> Hashable:
    return random.getstate(), pickle.dumps(np.random.get_state(legacy=False))


def _sample_of(constant: Any) -> Hashable:
    """Enough of a constant to tell whether it was drawn again."""
    if not isinstance(constant := unwrapped(constant), np.ndarray):
        return None
    return contents(constant.flat[:: constant.size // 1000 + 1])


def _rules(closed: Jaxpr, order: int, is_first: bool = True) -> Hashable:
    """What the custom derivatives compute, up to `order`. They are Python functions, so they are traced."""
    if order == 0:
        return None
    if is_staging():  # the caller's own `jit` holds the compiled code, so there is nothing to share
        return object()
    jaxpr = opened(closed)
    types = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in (*jaxpr.constvars, *jaxpr.invars)]

    def is_float(value: Any) -> bool:
        return jnp.issubdtype(value.dtype, jnp.floating)

    def derivative(forward: bool, *values: Any) -> Any:
        def function(*moving: Any) -> list[Any]:
            rest = iter(moving)
            full = [next(rest) if is_float(value) else value for value in values]
            count = len(jaxpr.constvars)
            arguments = full[count:]
            return list(filter(is_float, jax.core.eval_jaxpr(jaxpr, full[:count], *arguments)))

        moving = tuple(filter(is_float, values))
        if forward:
            return jax.jvp(function, moving, moving)
        outputs, pull_back = jax.vjp(function, *moving)
        return pull_back(outputs)

    has_reverse_rule = "custom_vjp_call" in primitive_names(jaxpr)
    for forward in (not has_reverse_rule, has_reverse_rule):
        try:
            rule = jax.make_jaxpr(derivative, static_argnums=0)(forward, *types)
        except Exception:  # a rule may raise anything, and then no derivative of that kind is taken
            continue
        found = Fingerprint(rule, is_kept=False)
        constants = tuple(contents(unwrapped(constant)) for constant in rule.consts)
        return found.key, constants, _rules(rule, order - 1, is_first=False) if found.has_rules else None
    # A first derivative may still exist in some of the arguments. An adjoint has no second.
    return object() if is_first else None


def _forget_with(owner: Any, program: Program) -> None:
    reference = weakref.ref(program)
    try:
        weakref.finalize(owner, lambda: forget(reference()))
    except TypeError:  # it allows no weak reference, so the cache's own bound must do
        return
