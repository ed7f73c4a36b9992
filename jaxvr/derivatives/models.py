"""Models whose outputs are another model's derivatives on one draw.

They read nothing but their arguments, so each is traced once for a model.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree

from jaxvr._support.arrays import float_dtype
from jaxvr._support.pytree import replace
from jaxvr.inputs import InputSpace
from jaxvr.tracing import Traced
from jaxvr.tracing.reading import primitive_names

_REFUSALS = (TypeError, ValueError, NotImplementedError)
Args = tuple[Any, ...]


def pathwise(x: Any, f: Traced, inputs: Traced | None, held: Any, args: Args) -> Any:
    """`f` at `args`. If `inputs` makes the inputs from them, `x` holds the normals behind those."""
    return f(x if inputs is None else _drawn(inputs(*args), x), *args)


def by_likelihood(normals: Any, f: Traced, inputs: Traced, held: tuple[Args, Any], args: Args) -> Any:
    """`f` at `args`, on a draw that is made at the `held` arguments and then reweighted.

    The weight has mean 1, so it need only multiply the departure from the `held` baseline.
    """
    centre, baseline = lax.stop_gradient(held)
    x = _drawn(inputs(*centre), normals)
    log_prob = inputs(*args).log_prob(x)
    ratio = jnp.exp(log_prob - lax.stop_gradient(log_prob))  # 1, but with the density's derivatives
    return jax.tree.map(lambda leaf, usual: leaf + (ratio - 1) * (leaf - usual), f(x, *args), baseline)


def _drawn(space: InputSpace, normals: Any) -> Any:
    """The normals have the shapes that any keys turned out to need."""
    shapes = tuple(leaf.shape for leaf in jax.tree.leaves(normals))
    return replace(space, shapes=shapes).from_normal(ravel_pytree(normals)[0])


def with_chosen(args: Args, argnums: tuple[int, ...], chosen: Sequence[Any]) -> Args:
    replaced = dict(zip(argnums, chosen, strict=True))
    return tuple(replaced.get(*entry) for entry in enumerate(args))


class Differentiated(NamedTuple):
    """Returns the value, the gradient and, at order 2, the Hessian, in `args[argnums]`."""

    method: Any  # `pathwise` or `by_likelihood`
    argnums: tuple[int, ...]
    order: int

    def __call__(self, x: Any, f: Traced, inputs: Traced | None, held: Any, args: Args) -> tuple[Any, ...]:
        def at(*chosen: Any) -> tuple[Any, Any]:
            value = self.method(x, f, inputs, held, with_chosen(args, self.argnums, chosen))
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


def _error_of(function: Callable[..., Any], args: list[Any]) -> Exception | None:
    try:
        traced = jax.make_jaxpr(function)(*args)
    except _REFUSALS as error:
        return error
    if "custom_lin" in primitive_names(traced):  # JAX would refuse it only when it compiles
        return TypeError("A custom_vjp has no forward mode, and a while_loop has no reverse mode.")
    return None
