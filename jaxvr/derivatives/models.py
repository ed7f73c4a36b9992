"""Models whose outputs are another model's derivatives on one draw.

They are named tuples, so that equal ones share a trace and a compiled program.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree

from jaxvr._support.arrays import float_dtype
from jaxvr.inputs import as_space

_REFUSALS = (TypeError, ValueError, NotImplementedError)


class OfNormals(NamedTuple):
    """`f` as a function of the normals behind inputs that depend on `args`."""

    f: Callable[..., Any]
    inputs: Callable[..., Any]
    by_likelihood: bool = False

    def __call__(self, normals: Any, *args: Any) -> Any:
        return self.around(args, normals, args)

    def around(self, centre: tuple[Any, ...], normals: Any, args: tuple[Any, ...]) -> Any:
        """The model at `args`. By likelihood ratio the draw is made at `centre`, and reweighted."""
        z, space = ravel_pytree(normals)[0], as_space(self.inputs(*args))
        if not self.by_likelihood:
            return self.f(space.from_normal(z), *args)
        held = as_space(self.inputs(*lax.stop_gradient(centre)))
        x = lax.stop_gradient(held.from_normal(z))
        log_prob = space.log_prob(x)
        ratio = jnp.exp(log_prob - lax.stop_gradient(log_prob))  # 1, but with the density's derivatives
        return jax.tree.map(lambda leaf: leaf * ratio, self.f(x, *args))


class Differentiated(NamedTuple):
    """Returns the value, the gradient and, at order 2, the Hessian, in `args[argnums]`."""

    f: Callable[..., Any]
    argnums: tuple[int, ...]
    order: int

    def __call__(self, x: Any, *args: Any) -> tuple[Any, ...]:
        def at(*chosen: Any) -> tuple[Any, Any]:
            replaced = dict(zip(self.argnums, chosen, strict=True))
            value = self.f(x, *(replaced.get(index, arg) for index, arg in enumerate(args)))
            return jax.tree.map(lambda leaf: jnp.asarray(leaf, float_dtype()), value), (value,)

        chosen, positions = [args[index] for index in self.argnums], tuple(range(len(self.argnums)))
        value = jax.eval_shape(at, *chosen)[0]
        first = self._jacobian(at, chosen, positions, sum(leaf.size for leaf in jax.tree.leaves(value)))

        def gradient_at(*chosen: Any) -> tuple[Any, Any]:
            gradient, lower = first(*chosen)
            return gradient, (*lower, gradient)

        if self.order == 1:
            return gradient_at(*chosen)[1]
        try:
            hessian, lower = jax.jacfwd(gradient_at, positions, has_aux=True)(*chosen)
        except _REFUSALS:
            self._name_the_argument(gradient_at, chosen, "the model twice")
        return *lower, hessian

    def _jacobian(self, at: Any, chosen: list[Any], positions: tuple[int, ...], outputs: int) -> Any:
        """Reverse mode where it is the cheaper and works; it does not go through a `while_loop`."""
        modes = [jax.jacrev, jax.jacfwd]
        for mode in modes if outputs < ravel_pytree(chosen)[0].size else modes[::-1]:
            if _error_of(jacobian := mode(at, positions, has_aux=True), chosen) is None:
                return jacobian
        self._name_the_argument(at, chosen, "the model")

    def _name_the_argument(self, at: Any, chosen: list[Any], what: str) -> NoReturn:
        errors = (_error_of(jax.jacfwd(at, place, has_aux=True), chosen) for place in range(len(chosen)))
        failures = ((index, error) for index, error in zip(self.argnums, errors, strict=True) if error)
        index, error = next(failures)
        raise TypeError(
            f"JAX cannot differentiate {what} in args[{index}]. Leave it out with argnums, or give the "
            f"operation a jax.custom_jvp. JAX said: {error}"
        ) from error


class Probe(NamedTuple):
    """What must not jump for `Differentiated` to be right, at `args`, on draws made for `centre`."""

    model: Differentiated

    def __call__(self, x: Any, centre: tuple[Any, ...], args: tuple[Any, ...]) -> Any:
        f = self.model.f
        held = (lambda x, *args: f.around(centre, x, args)) if isinstance(f, OfNormals) else f
        return held(x, *args) if self.model.order == 1 else self.model._replace(f=held, order=1)(x, *args)


def _error_of(function: Callable[..., Any], args: list[Any]) -> Exception | None:
    try:
        jax.eval_shape(function, *args)
    except _REFUSALS as error:
        return error
    return None
