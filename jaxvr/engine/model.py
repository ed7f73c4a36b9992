"""A user's function, traced once for one draw.

What it closes over becomes an explicit input. The engine is then a pure function of pytrees, and can tell
whether anything that it depends on is being differentiated or batched.
"""

import dataclasses
import weakref
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvr._support.arrays import float_dtype
from jaxvr._support.checks import check_args, check_callable, describe
from jaxvr._support.linalg import full_precision
from jaxvr._support.pytree import is_traced, pytree, static
from jaxvr._support.snapshot import Snapshot
from jaxvr._support.tracing import recall, remember, trace_afresh
from jaxvr.engine import jaxprs
from jaxvr.inputs import InputSpace
from jaxvr.moments.outputs import Outputs
from jaxvr.results import warn

_programs: "weakref.WeakValueDictionary[Any, Program]" = weakref.WeakValueDictionary()


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """The static part of a model. It is compared by identity, and equal traces share one."""

    jaxpr: Any
    cpu_jaxpr: Any
    outputs: Outputs
    width: int  # the most numbers in one intermediate value
    work: int  # roughly, operations in one call


@pytree
class Model:
    """`f(x, *args)` with `args` filled in, and its outputs flattened to a float vector."""

    constants: list[Any]
    arguments: list[Any]
    program: Program = static()

    @property
    def outputs(self) -> Outputs:
        return self.program.outputs

    def __call__(self, x: Any, on_cpu: bool = False) -> Array:
        jaxpr = self.program.cpu_jaxpr if on_cpu else self.program.jaxpr
        leaves = jax.core.eval_jaxpr(jaxpr, self.constants, *jax.tree.leaves(x), *self.arguments)
        return jnp.concatenate([jnp.asarray(leaf, float_dtype()).ravel() for leaf in leaves])


def trace_model(
    name: str, f: Callable[..., Any], space: InputSpace, args: Any, trusted_from: int | None = None
) -> Model:
    """Trace the argument called `name`, or reuse the trace if nothing that it reads has changed.

    The output's leaves from index `trusted_from` on are believed when they come out constant.
    """
    check_callable(name, f)
    arguments, structure = jax.tree.flatten(check_args(args))
    types = tuple(map(_type_of, arguments))
    snapshot = Snapshot(f)
    key = (snapshot, space.structure, space.shapes, structure, types, float_dtype(), trusted_from)
    if (trace := recall(key)) is not None:
        program, constants = trace
        return Model(constants, arguments, program)

    args_like = jax.tree.unflatten(structure, types)
    random_states = snapshot.random_states()
    program, constants = _trace(name, f, snapshot, space.example(), args_like, trusted_from)
    if snapshot.random_states() != random_states:
        raise TypeError(
            f"{name} draws from numpy.random or random. It is traced once, so every draw would reuse that "
            "one number. Add the number to inputs; or, if it is meant to be fixed, draw it outside."
        )
    if not is_traced(constants):
        snapshot.settle()
        remember(key, (program, constants))
    return Model(constants, arguments, program)


def _type_of(argument: Any) -> jax.ShapeDtypeStruct:
    try:
        aval = jax.typeof(argument)
    except TypeError:
        raise TypeError(
            f"args are traced, so they must be numbers, arrays or pytrees of them, not {describe(argument)}. "
            "Convert it, or give it to the model through a closure or functools.partial."
        ) from None
    is_integer = isinstance(argument, np.ndarray | np.generic) and argument.dtype.kind in "iu"
    if is_integer and (argument.astype(aval.dtype, copy=False) != argument).any():
        warn(f"args holds integers too large for {aval.dtype}, and JAX wraps them. Pass them as floats.")
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type)


def _trace(
    name: str,
    f: Callable[..., Any],
    snapshot: Snapshot,
    x: Any,
    args: tuple[Any, ...],
    trusted_from: int | None,
) -> tuple[Program, list[Any]]:
    shapes = jax.tree.map(lambda leaf: leaf.shape, x)
    call = f"{name}(x, *args), with x one draw of shape {shapes} as inputs gives it and {len(args)} args,"
    try:
        # With no ambient mesh, so that the trace can be replayed on any, and inside `shard_map`.
        with full_precision(), jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())):
            jaxpr, constants, returned = trace_afresh(snapshot, lambda x, args: f(x, *args), x, args)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise TypeError(
            f"JAX cannot trace {name}. Use jax.numpy in place of numpy and math, jnp.where or jnp.maximum in "
            "place of if and max, and lax.scan for loops of random length. Pass sizes through a closure, "
            f"since args are traced. JAX said: {str(error).splitlines()[0]}"
        ) from error
    except (TypeError, ValueError, IndexError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"{call} failed: {error}") from error
    if overrun := jaxprs.index_out_of_range(jaxpr, in_branches=True):
        message = f"{call} reads index {overrun[0]} of an axis of size {overrun[1]}. Check inputs."
        if jaxprs.index_out_of_range(jaxpr, in_branches=False):
            raise ValueError(message)
        warn(f"{message} The result is wrong if that branch of lax.cond or lax.switch is ever taken.")

    leaves, structure = jax.tree.flatten(returned)
    if not leaves or any(leaf.size == 0 for leaf in leaves):
        raise ValueError(
            f"{name} must return a number, an array or a pytree of them, but returned {returned}."
        )
    if any(jnp.issubdtype(leaf.dtype, jnp.complexfloating) for leaf in leaves):
        raise TypeError(f"{name} must return real numbers. Return the real and imaginary parts separately.")
    varies, has_fixed_key = jaxprs.dependence(jaxpr, len(jax.tree.leaves(x)))
    if has_fixed_key and any(varies):  # otherwise NO_VARIATION says so
        warn(
            f"{name} draws from a key of its own, so every draw reuses the same numbers, and the interval "
            "leaves out their variation. Add them to inputs; or, if they are meant to be fixed, draw them "
            "outside."
        )
    # A model that ignores its draw altogether has probably frozen a random number of its own.
    is_fixed = [any(varies) and not leaf_varies for leaf_varies in varies[:trusted_from]]
    precisions = [leaf.dtype for leaf in leaves if jnp.issubdtype(leaf.dtype, jnp.floating)]
    outputs = Outputs(
        structure,
        shapes=tuple(leaf.shape for leaf in leaves),
        is_boolean=tuple(leaf.dtype == bool for leaf in leaves),
        is_fixed=(*is_fixed, *[True] * (len(leaves) - len(is_fixed))),
        epsilon=max(float(jnp.finfo(dtype).eps) for dtype in (float_dtype(), *precisions)),
    )
    program = Program(jaxpr, jaxprs.with_fast_running_sums(jaxpr), outputs, *jaxprs.footprint(jaxpr))
    return _programs.setdefault((jaxprs.fingerprint(jaxpr), outputs), program), constants
