"""Minimisation by `jax.grad` and any optax optimiser."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from jaxvr._support.arrays import Array, library_settings, namespace, rounded, select, to_host
from jaxvr._support.checks import describe
from jaxvr.tracing import compiled, trace
from jaxvr.tracing.compiling import FAST_TO_COMPILE

_PATIENCE = 3  # steps with no gain, after which the default optimiser has reached rounding error


class Descent(NamedTuple):
    """The best point visited."""

    params: Any
    value: Array
    slope: Array  # the gradient's length


def check_optimizer(optimizer: Any) -> None:
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(
            f"optimizer must be an optax optimiser, such as optax.adam(0.05), not {describe(optimizer)}."
        )


def with_optimizer(fit: Callable[..., Any], optimizer: Any, *args: Any) -> Callable[..., Any]:
    """`fit(optimizer, *args)` as a pytree that `run` takes, for arguments of these shapes.

    An optimiser is a pair of new closures each time that it is written, so it is known by its trace.
    """
    if optimizer is None:
        return jax.tree_util.Partial(fit, None)
    with library_settings():
        return trace("optimizer", functools.partial(fit, optimizer), *args)


def run(fit: Callable[..., Any], *args: Any) -> Any:
    """A result of `with_optimizer`, compiled. NumPy arguments give NumPy results."""
    if namespace(args) is np:
        return to_host(_compiled(fit, *rounded(args)))
    return _compiled(fit, *args)


_compiled = compiled(lambda fit, *args: fit(*args), options=FAST_TO_COMPILE)


def descend(
    objective: Callable[[Any], Array],
    start: Any,
    optimizer: Any,
    steps: int,
    tolerance: float,
    floor: ArrayLike = -jnp.inf,
) -> Descent:
    """Descend until the gradient is shorter than `tolerance`, the value is below `floor`, or `steps` end.

    `optimizer=None` is L-BFGS with a line search, which needs no learning rate.
    """
    import optax  # slow to import, and plain estimates never need it

    patience = _PATIENCE if optimizer is None else steps
    if optimizer is None:
        search = optax.scale_by_backtracking_linesearch(20, decrease_factor=0.4, increase_factor=4.0)
        optimizer = optax.lbfgs(linesearch=search)
    optimizer = optax.with_extra_args_support(optimizer)

    def is_running(carry: Any) -> Array:
        step, stalled, _, _, best = carry
        return (step < steps) & (stalled < patience) & (best.slope > tolerance) & (best.value > floor)

    def advance(carry: Any) -> Any:
        step, stalled, params, state, best = carry
        value, gradient = jax.value_and_grad(objective)(params)
        here = Descent(params, value, jnp.linalg.norm(ravel_pytree(gradient)[0]))
        gains = (value < best.value) | ((value == best.value) & (here.slope < best.slope))
        gains &= jnp.isfinite(here.slope)
        updates, new_state = optimizer.update(
            gradient, state, params, value=value, grad=gradient, value_fn=objective
        )
        new_state = jax.tree.map(lambda new, old: jnp.asarray(new, jnp.asarray(old).dtype), new_state, state)
        params = optax.apply_updates(params, updates)
        return step + 1, jnp.where(gains, 0, stalled + 1), params, new_state, select(gains, here, best)

    infinity = jnp.full((), jnp.inf, ravel_pytree(start)[0].dtype)
    carry = (0, 0, start, optimizer.init(start), Descent(start, infinity, infinity))
    return lax.while_loop(is_running, advance, carry)[-1]
