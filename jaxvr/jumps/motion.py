"""How the parameters move what a boundary term follows, in whichever mode a derivative can pass."""

from collections.abc import Callable

import jax
from jax import lax
from jax.flatten_util import ravel_pytree

from jaxvr._support import cotangents
from jaxvr._support.arrays import Array
from jaxvr._support.linalg import matmul
from jaxvr.jumps.integrand import Parameters
from jaxvr.tracing.roles import Roles


def motion_of(function: Callable[[Parameters], Array], parameters: Parameters, roles: Roles) -> Array:
    """Return a vector with the first derivative of `function(parameters)`, which reverse mode can pass."""
    if not roles.has_while_loop:
        entered, token = cotangents.enter(parameters)
        return cotangents.leave(function(entered), token)
    flat, unflatten = ravel_pytree(parameters)
    fixed = lax.stop_gradient(flat)
    jacobian = jax.jacfwd(lambda flat: function(unflatten(flat)))(fixed)
    return matmul(lax.stop_gradient(jacobian), flat - fixed).astype(jacobian.dtype)
