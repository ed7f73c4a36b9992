"""A traced function of one draw, with its outputs flattened."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxvr._support.arrays import Array, flattened, float_dtype, library_settings, to_host
from jaxvr._support.pytree import pytree, replace, static
from jaxvr.engine.hosted import Mapped, Source
from jaxvr.inputs import InputSpace
from jaxvr.moments.outputs import Outputs
from jaxvr.tracing import Traced, type_of
from jaxvr.tracing.dependence import dependence
from jaxvr.tracing.programs import Program

_CALLBACKS = ("pure_callback", "io_callback")


@pytree
class Model:
    """`f(x, *args)` with `args` filled in, and its outputs as a vector of floats."""

    function: Traced
    args: tuple[Any, ...]
    status: Array | np.int32  # flags raised while it was traced
    outputs: Outputs = static()
    host: Source | None = None  # if it runs in Python. `function` then only flattens the draw

    @property
    def program(self) -> Program:
        return self.function.program

    @property
    def has_callback(self) -> bool:
        """Then the user can count its calls, and may pay dearly for each."""
        return not self.program.primitives.isdisjoint(_CALLBACKS)

    def __call__(self, x: Any, on_cpu: bool = False) -> Array:
        return as_vector(self.function(x, *self.args, on_cpu=on_cpu))

    def checked(self, x: Any, on_cpu: bool) -> tuple[Array, Array | None]:
        """Also whether it read past the end of an array; None if it cannot."""
        outputs, overran = self.function.checked(x, *self.args, on_cpu=on_cpu)
        return as_vector(outputs), overran

    def derived(
        self, f: Callable[..., Any], space: InputSpace, *args: Any, trusted_from: int | None = None
    ) -> "Model":
        """The library's own `f(x, *args)`, which reads nothing but its arguments, and so is traced once.

        The output's leaves from index `trusted_from` on are believed when they come out constant.
        """

        def traced() -> tuple[Traced, Outputs]:
            with library_settings():
                closed, returns = jax.make_jaxpr(f, return_shape=True)(x, *args_like)
            function = Traced.of(closed, returns, len(jax.tree.leaves(x)))
            return function, outputs_of("f", function.program, len(jax.tree.leaves(x)), trusted_from)

        x, (leaves, structure) = space.example(), jax.tree.flatten(args)
        args_like = jax.tree.unflatten(structure, types := tuple(map(type_of, leaves)))
        function, outputs = self.program.memo(
            (f, jax.tree.structure(x), *jax.tree.leaves(x), structure, types), traced
        )
        return Model(function, args, self.status, outputs)

    def mapped(self, g: Callable[..., Array], space: InputSpace, *args: Any) -> "Model":
        """With `g(values, *args)` as its output. `g` serves NumPy too, and keeps a last axis over points."""
        if self.host is None:
            return self.derived(_Mapped(g), space, self, *args)
        host = Mapped(self.host, lambda values: g(values, *to_host(args)))
        return replace(self, outputs=host.outputs, host=host)


@dataclasses.dataclass(frozen=True)
class _Mapped:
    g: Callable[..., Array]

    def __call__(self, x: Any, model: Model, *args: Any) -> Array:
        return self.g(model(x)[:, None], *args)[..., 0]


def as_vector(outputs: Any) -> Array:
    return flattened([jnp.asarray(leaf, float_dtype()) for leaf in jax.tree.leaves(outputs)])


def outputs_of(name: str, program: Program, count: int, trusted_from: int | None = None) -> Outputs:
    leaves, structure = jax.tree.flatten(program.returns)
    if not leaves or any(leaf.size == 0 for leaf in leaves):
        raise ValueError(
            f"{name} must return a number, an array or a pytree of them, but returned {program.returns}."
        )
    if any(jnp.issubdtype(leaf.dtype, jnp.complexfloating) for leaf in leaves):
        raise TypeError(f"{name} must return real numbers. Return the real and imaginary parts separately.")
    # A model that ignores its draw altogether has probably frozen a random number of its own.
    varies = dependence(program.jaxpr, count).varies
    is_fixed = [any(varies) and not leaf_varies for leaf_varies in varies[:trusted_from]]
    precisions = [leaf.dtype for leaf in leaves if jnp.issubdtype(leaf.dtype, jnp.floating)]
    return Outputs(
        structure,
        shapes=tuple(leaf.shape for leaf in leaves),
        is_boolean=tuple(leaf.dtype == bool for leaf in leaves),
        is_fixed=(*is_fixed, *[True] * (len(leaves) - len(is_fixed))),
        epsilon=max(float(jnp.finfo(dtype).eps) for dtype in (float_dtype(), *precisions)),
    )
