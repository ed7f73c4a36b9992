"""A user's function of one draw: traced, checked, and with its outputs flattened."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr
from jax.tree_util import Partial

from jaxvr._support.arrays import Array, flattened, float_dtype, is_staging, library_settings, to_host
from jaxvr._support.checks import check_args, check_callable
from jaxvr._support.pytree import is_traced, pytree, replace, static
from jaxvr._support.threefry import wrapped
from jaxvr.dist.incomplete import quantile
from jaxvr.engine.hosted import Mapped, Source
from jaxvr.inputs import InputSpace
from jaxvr.moments.outputs import Outputs
from jaxvr.results import Status, warn
from jaxvr.tracing import Traced, trace, type_of
from jaxvr.tracing.dependence import dependence
from jaxvr.tracing.keys import is_key
from jaxvr.tracing.programs import Program
from jaxvr.tracing.ranges import index_out_of_range
from jaxvr.tracing.simulators import key_words, taken_over
from jaxvr.tracing.statics import with_statics_hidden
from jaxvr.tracing.trace import CALLERS_ORDER, overflows

_CALLBACKS = ("pure_callback", "io_callback")
_SMALL = 2**16  # bytes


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
                closed, returns = jax.make_jaxpr(f, return_shape=True)(x, *args_like)
            function = Traced.of(closed, returns, len(jax.tree.leaves(x)))
            return function, _outputs("f", function.program, len(jax.tree.leaves(x)), trusted_from)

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


def _flattened(outputs: Any) -> Array:
    return flattened([jnp.asarray(leaf, float_dtype()) for leaf in jax.tree.leaves(outputs)])


def models_of(
    functions: dict[str, Any],
    space: InputSpace,
    args: Any,
    order: int,
    is_differentiated: bool,
    dim: int | None,
) -> tuple[InputSpace, list[Model]]:
    """The arguments of these names, and the inputs with the coordinates that their keys turn out to need.

    `order` is the number of derivatives that the library will take. `dim` is that of a given plan.
    """
    models = [
        hosted(f, space, check_args(args)) if isinstance(f, Source) else _traced(name, f, space, args, order)
        for name, f in functions.items()
    ]
    if not space.keys or all(model.host for model in models):
        return space, models
    if any(model.host for model in models):
        raise ValueError("An External model that takes a Key() can share it with no other function.")
    traces, args = [model.function for model in models], models[0].args
    keeps_rules = is_differentiated or is_traced((space, traces, args))
    size = None if dim is None else dim - space.dim + len(space.seeds)
    like, x_of = _keyed_example(space), Partial(_any_draw, space)
    found = taken_over(traces, like, x_of, args, keeps_rules, size, _gamma_of_normal)
    pairs = zip(models, found.functions, strict=True)
    return space.resized(*found[1:]), [replace(model, function=function) for model, function in pairs]


def _gamma_of_normal(z: Array, a: Array, is_log: bool) -> Array:
    """The gamma quantile at Φ(z), or its logarithm. As in JAX, a draw that underflows is 0."""
    a, is_upper = jnp.asarray(a, z.dtype), z > 0
    # The inversion slows as a grows. Wilson and Hilferty's cube of a normal has a relative error near
    # z³ / (108 a^1.5), so from here on it is right to rounding for |z| up to 10.
    is_large = a > (10 / float(jnp.finfo(z.dtype).eps)) ** (2 / 3)
    large, small = jnp.where(is_large, a, 1e6), jnp.where(is_large | (a == 0), 1, a)
    by_cube = 3 * jnp.log1p(z / (3 * jnp.sqrt(large)) - 1 / (9 * large))
    by_inversion = quantile(log_ndtr(jnp.where(is_upper, -z, z)), is_upper, small)
    log_ratio, mean = jnp.where(is_large, by_cube, by_inversion), jnp.where(is_large, large, small)
    if is_log:
        return jnp.where(a == 0, -jnp.inf, jnp.log(mean) + log_ratio)
    return jnp.where(a == 0, 0, mean * jnp.exp(log_ratio))


def _keyed_example(space: InputSpace) -> Any:
    return space.with_keys(space.example(), lambda _: jax.ShapeDtypeStruct((), _key_dtype()))


@functools.cache
def _key_dtype() -> Any:
    return jax.eval_shape(lambda: jax.random.key(0, impl="threefry2x32")).dtype


def _any_draw(space: InputSpace, key: Array) -> Any:
    x = space.from_normal(jax.random.normal(key, (space.dim,)))
    return space.with_keys(x, lambda seeds: wrapped(key_words(seeds, 0)))


def hosted(source: Source, space: InputSpace, args: tuple[Any, ...]) -> Model:
    source.space, source.args = space, args
    return Model(trace("f", _flattened, space.example()), (), np.int32(0), source.outputs, source)


def _traced(name: str, f: Callable[..., Any], space: InputSpace, args: Any, order: int) -> Model:
    check_callable(name, f)
    args, x = with_statics_hidden(check_args(args)), _keyed_example(space)
    count = len(jax.tree.leaves(x))
    args_like = jax.tree.map(type_of, args)
    order = max(order, CALLERS_ORDER * is_traced((space, args)))

    def call() -> str:
        shapes = jax.tree.map(lambda leaf: "key" if is_key(leaf) else leaf.shape, x)
        return f"{name}(x, *args), with x one draw of shape {shapes} as inputs gives it and {len(args)} args,"

    try:
        function = trace(name, f, x, *args_like, order=order)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise TypeError(
            f"JAX cannot trace {name}. Use jax.numpy in place of numpy and math, jnp.where or jnp.maximum in "
            "place of if and max, and lax.scan for loops of random length. Pass sizes through a closure, "
            f"since args are traced. Or run it as it is, as jaxvr.External({name}). "
            f"JAX said: {str(error).splitlines()[0]}"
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
            "leaves out their variation. Let it take its key as an input, with jaxvr.Key(); or, if they are "
            "meant to be fixed, draw them outside."
        )
    wraps = any(map(overflows, jax.tree.leaves(args)))
    function, args = jax.tree.map(_sent_once, (function, args))
    return Model(function, args, np.int32(Status.INTEGER_OVERFLOW * wraps), outputs)


def _sent_once(leaf: Any) -> Any:
    """A direct call runs its programs many times, and each would copy a NumPy array."""
    is_large = isinstance(leaf, np.ndarray) and leaf.nbytes > _SMALL
    return jax.device_put(leaf) if is_large and not is_staging() else leaf


def _faults(program: Program, count: int) -> tuple[tuple[int, int] | None, bool, bool]:
    varies, has_fixed_key, *_ = dependence(program.jaxpr, count)
    sure = index_out_of_range(program.jaxpr, in_branches=False)
    overrun = sure or index_out_of_range(program.jaxpr, in_branches=True)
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
