"""Making a `Model` of a user's function: tracing it, checking it, and taking over its key's draws."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial

from jaxvr._support.arrays import Array, float_dtype, is_staging
from jaxvr._support.checks import check_args, check_callable
from jaxvr._support.pytree import is_traced, replace
from jaxvr._support.threefry import wrapped
from jaxvr.dist.gamma import gamma_of_normal
from jaxvr.engine.hosted import Source
from jaxvr.engine.model import Model, as_vector, outputs_of
from jaxvr.inputs import InputSpace
from jaxvr.results import Status, warn
from jaxvr.tracing import trace, type_of
from jaxvr.tracing.counts import with_counts_marked
from jaxvr.tracing.dependence import dependence
from jaxvr.tracing.keys import is_key
from jaxvr.tracing.programs import Program
from jaxvr.tracing.ranges import index_out_of_range
from jaxvr.tracing.simulators import key_words, taken_over
from jaxvr.tracing.statics import with_statics_hidden
from jaxvr.tracing.trace import callers_order, derivatives_of, overflows

_SMALL = 2**16  # bytes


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
    traces = [model.function for model in models]
    args = models[0].args
    is_differentiated = is_differentiated or derivatives_of((space, traces, args)) > 0
    size = None if dim is None else dim - space.dim + len(space.seeds)
    like = _keyed_example(space)
    x_of = Partial(_any_draw, space)
    if is_differentiated or is_traced((space, traces, args)):
        traces = [with_counts_marked(function, x_of, args, is_differentiated) for function in traces]
    found = taken_over(traces, like, x_of, args, is_differentiated, size, gamma_of_normal)
    pairs = zip(models, found.functions, strict=True)
    space = space.resized(found.size, found.has_seeds, found.taken, found.left_out)
    return space, [replace(model, function=function) for model, function in pairs]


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
    return Model(trace("f", as_vector, space.example()), (), np.int32(0), source.outputs, source)


def _traced(name: str, f: Callable[..., Any], space: InputSpace, args: Any, order: int) -> Model:
    check_callable(name, f)
    args = with_statics_hidden(check_args(args))
    x = _keyed_example(space)
    count = len(jax.tree.leaves(x))
    args_like = jax.tree.map(type_of, args)
    order += callers_order((space, args))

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
    outputs = program.memo(("outputs", count, float_dtype()), lambda: outputs_of(name, program, count))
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
