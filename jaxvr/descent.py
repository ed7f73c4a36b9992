"""Minimisation by `jax.grad` and any optax optimiser."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from jaxvr._support.arrays import Array, library_settings, namespace, repeat_while, rounded, select, to_host
from jaxvr._support.checks import describe
from jaxvr.tracing import compiled, trace
from jaxvr.tracing.compiling import FAST_TO_COMPILE

PATIENCE = 3  # steps with no gain, after which an optimiser that always descends is at rounding error
_ROUNDING = 100  # of an objective, in units of its last place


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


def spectral_steps(first: float, longest: float) -> Any:
    """Return an optax optimiser for a convex function of a vector, with Barzilai and Borwein's (1988) rate.

    That rate is the inverse of the curvature along the last step, so it needs no line search.
    """
    import optax

    def init(params: Array) -> tuple[Array, Array]:
        return jnp.zeros_like(params), jnp.zeros_like(params)

    def update(gradient: Array, state: tuple[Array, Array], params: Any = None) -> tuple[Array, Any]:
        last_step, last_gradient = state
        rise = jnp.sum(last_step * (gradient - last_gradient))
        rate = jnp.where(rise > 0, jnp.minimum(jnp.sum(last_step**2) / rise, longest), first)
        step = -rate * gradient
        return step, (step, gradient)

    return optax.GradientTransformation(init, update)


def lbfgs() -> Any:
    """Return L-BFGS with a line search, which needs no learning rate."""
    import optax  # slow to import, and plain estimates never need it

    search = optax.scale_by_backtracking_linesearch(20, decrease_factor=0.4, increase_factor=4.0)
    return optax.lbfgs(linesearch=search)


class _State(NamedTuple):
    params: Any
    optimizer_state: Any
    best: Descent
    step: Array
    last_gain: Array  # the step that found the best


def descend(
    objective: Callable[[Any], Array],
    start: Any,
    optimizer: Any,
    steps: int,
    tolerance: ArrayLike,
    floor: ArrayLike = -jnp.inf,
    patience: int | None = None,
) -> Descent:
    """Descend until the gradient is shorter than `tolerance`, the value is below `floor`, or `steps` end.

    With `patience`, it also ends after so many steps that gain nothing.
    """
    import optax

    optimizer = optax.with_extra_args_support(optimizer)

    def is_running(state: _State) -> Array:
        has_steps = state.step < steps
        if patience is not None:
            has_steps &= state.step - state.last_gain <= patience
        return has_steps & (state.best.slope > tolerance) & (state.best.value > floor)

    def advance(old: _State) -> _State:
        value, gradient = jax.value_and_grad(objective)(old.params)
        here = Descent(old.params, value, jnp.linalg.norm(ravel_pytree(gradient)[0]))
        # Near a minimum the values agree to rounding, and only the slopes tell which point is better.
        rounding = _ROUNDING * jnp.finfo(value.dtype).eps * jnp.maximum(abs(value), 1)
        margin = jnp.where(here.slope < old.best.slope, rounding, -rounding)
        gains = jnp.isfinite(here.slope) & (value < old.best.value + margin)
        updates, optimizer_state = optimizer.update(
            gradient, old.optimizer_state, old.params, value=value, grad=gradient, value_fn=objective
        )
        return _State(
            params=optax.apply_updates(old.params, updates),
            optimizer_state=optimizer_state,
            best=select(gains, here, old.best),
            step=old.step + 1,
            last_gain=jnp.where(gains, old.step, old.last_gain),
        )

    infinity = jnp.full((), jnp.inf, ravel_pytree(start)[0].dtype)
    zero = jnp.zeros((), np.int32)
    first = _State(start, optimizer.init(start), Descent(start, infinity, infinity), zero, zero)
    return repeat_while(is_running, advance, first).best
