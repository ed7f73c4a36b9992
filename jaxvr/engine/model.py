"""A user's function of one draw: traced, checked, and with its outputs flattened."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxvr._support.arrays import Array, float_dtype, is_staging, library_settings
from jaxvr._support.checks import check_args, check_callable
from jaxvr._support.pytree import is_traced, pytree, static
from jaxvr.inputs import InputSpace
from jaxvr.moments.outputs import Outputs
from jaxvr.results import Status, warn
from jaxvr.tracing import Traced, reading, trace, type_of
from jaxvr.tracing.programs import Program
from jaxvr.tracing.trace import CALLERS_ORDER
from jaxvr.tracing.watching import is_wrapped, slips

_CALLBACKS = ("pure_callback", "io_callback")
_SMALL = 2**16  # bytes


@pytree
class Model:
    """`f(x, *args)` with `args` filled in, and its outputs as a vector of floats."""

    function: Traced
    args: tuple[Any, ...]
    status: Array  # flags raised while it was traced
    outputs: Outputs = static()

    @property
    def program(self) -> Program:
        return self.function.program

    @property
    def has_callback(self) -> bool:
        """Then the user can count its calls, and may pay dearly for each."""
        return not self.program.primitives.isdisjoint(_CALLBACKS)

    def __call__(self, x: Any, on_cpu: bool = False) -> Array:
        return _flattened(self.function(x, *self.args, on_cpu=on_cpu))

    def checked(self, x: Any, on_cpu: bool) -> tuple[Array, Array | None]:
        """Also whether it read past the end of an array; None if it cannot."""
        outputs, overran = self.function.checked(x, *self.args, on_cpu=on_cpu)
        return _flattened(outputs), overran

    def derived(
        self, f: Callable[..., Any], space: InputSpace, *args: Any, trusted_from: int | None = None
    ) -> "Model":
        """The library's own `f(x, *args)`, which reads nothing but its arguments, and so is traced once.

        The output's leaves from index `trusted_from` on are believed when they come out constant.
        """

        def traced() -> tuple[Traced, Outputs]:
            with library_settings():
                closed, returns = jax.make_jaxpr(f, return_shape=True)(space.example(), *args_like)
            function = Traced.of(closed, returns)
            return function, _outputs("f", function.program, len(space.shapes), trusted_from)

        leaves, structure = jax.tree.flatten(args)
        args_like = jax.tree.unflatten(structure, types := tuple(map(type_of, leaves)))
        function, outputs = self.program.memo((f, space.structure, space.shapes, structure, types), traced)
        return Model(function, args, self.status, outputs)


def _flattened(outputs: Any) -> Array:
    return jnp.concatenate([jnp.asarray(leaf, float_dtype()).ravel() for leaf in jax.tree.leaves(outputs)])


def trace_model(name: str, f: Callable[..., Any], space: InputSpace, args: Any, order: int = 0) -> Model:
    """The argument called `name`. `order` is the number of derivatives that the library will take of it."""
    check_callable(name, f)
    args, x, count = check_args(args), space.example(), len(space.shapes)
    args_like = jax.tree.map(type_of, args)
    order = max(order, CALLERS_ORDER * is_traced((space, args)))

    def call() -> str:
        shapes = space.structure.unflatten(space.shapes)
        return f"{name}(x, *args), with x one draw of shape {shapes} as inputs gives it and {len(args)} args,"

    try:
        function = trace(name, f, x, *args_like, order=order)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise TypeError(
            f"JAX cannot trace {name}. Use jax.numpy in place of numpy and math, jnp.where or jnp.maximum in "
            "place of if and max, and lax.scan for loops of random length. Pass sizes through a closure, "
            f"since args are traced. JAX said: {str(error).splitlines()[0]}"
        ) from error
    except (TypeError, ValueError, IndexError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"{call()} failed: {error}") from error

    program = function.program
    outputs = program.memo(("outputs", count, float_dtype()), lambda: _outputs(name, program, count))
    overrun, is_sure, has_fixed_key = program.memo(("faults", count), lambda: _faults(program, count))
    if overrun:
        message = f"{call()} reads index {overrun[0]} of an axis of size {overrun[1]}. Check inputs."
        if is_sure:
            raise ValueError(message)
        warn(f"{message} The result is wrong if that branch of lax.cond or lax.switch is ever taken.")
    if has_fixed_key:
        warn(
            f"{name} draws from a key of its own, so every draw reuses the same numbers, and the interval "
            "leaves out their variation. Add them to inputs; or, if they are meant to be fixed, draw them "
            "outside."
        )
    long_slice, wraps = slips(f, function, x, *args_like)
    if long_slice:
        warn(f"{call()} takes {long_slice[0]} entries of an axis of size {long_slice[1]}. Check inputs.")
    wraps |= any(map(is_wrapped, jax.tree.leaves(args)))
    function, args = jax.tree.map(_sent_once, (function, args))
    return Model(function, args, np.int32(Status.INTEGER_OVERFLOW * wraps), outputs)


def _sent_once(leaf: Any) -> Any:
    """A direct call runs its programs many times, and each would copy a NumPy array."""
    is_large = isinstance(leaf, np.ndarray) and leaf.nbytes > _SMALL
    return jax.device_put(leaf) if is_large and not is_staging() else leaf


def _faults(program: Program, count: int) -> tuple[tuple[int, int] | None, bool, bool]:
    varies, has_fixed_key = reading.dependence(program.jaxpr, count)
    sure = reading.index_out_of_range(program.jaxpr, in_branches=False)
    overrun = sure or reading.index_out_of_range(program.jaxpr, in_branches=True)
    return overrun, sure is not None, has_fixed_key and any(varies)  # if nothing varies, a flag says so


def _outputs(name: str, program: Program, count: int, trusted_from: int | None = None) -> Outputs:
    leaves, structure = jax.tree.flatten(program.returns)
    if not leaves or any(leaf.size == 0 for leaf in leaves):
        raise ValueError(
            f"{name} must return a number, an array or a pytree of them, but returned {program.returns}."
        )
    if any(jnp.issubdtype(leaf.dtype, jnp.complexfloating) for leaf in leaves):
        raise TypeError(f"{name} must return real numbers. Return the real and imaginary parts separately.")
    # A model that ignores its draw altogether has probably frozen a random number of its own.
    varies, _ = reading.dependence(program.jaxpr, count)
    is_fixed = [any(varies) and not leaf_varies for leaf_varies in varies[:trusted_from]]
    precisions = [leaf.dtype for leaf in leaves if jnp.issubdtype(leaf.dtype, jnp.floating)]
    return Outputs(
        structure,
        shapes=tuple(leaf.shape for leaf in leaves),
        is_boolean=tuple(leaf.dtype == bool for leaf in leaves),
        is_fixed=(*is_fixed, *[True] * (len(leaves) - len(is_fixed))),
        epsilon=max(float(jnp.finfo(dtype).eps) for dtype in (float_dtype(), *precisions)),
    )
