"""Functions of a key, rewritten as functions of standard normals. Their law stays as it was.

A few runs record the addresses at which a simulator draws normals and uniforms, and each gets coordinates.
A draw at any other address comes from a real key, which is hashed from `SEEDS` further coordinates.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxvr._support.arrays import Array, float_dtype, library_settings, namespace, stop_gradient
from jaxvr._support.pytree import is_traced, replace
from jaxvr._support.threefry import materialize, threefry, wrapped
from jaxvr.tracing import reading
from jaxvr.tracing.addresses import Log, Table
from jaxvr.tracing.compiling import FAST_TO_COMPILE, compiled
from jaxvr.tracing.keys import Draw, Keyed, Walk, is_key
from jaxvr.tracing.programs import Traced
from jaxvr.tracing.trace import type_of

SEEDS = 3  # float32 normals hold about 26 random bits each
MOST_COORDINATES = 4096
_RUNS = 8  # that are recorded, where the addresses depend on the draws
_GUESSED_REPEATS, _MOST_GUESSED = 32, 256  # of a `while_loop`, and in all, where no run can be made yet
_ROOT = 0x9E3779B9  # any word but 0


class Simulators(NamedTuple):
    """Functions of the same draw `x` and the same `args`, rewritten so that they share their coordinates.

    In place of the first key in `x` they take a vector of `size` normals, and of any other an empty one.
    """

    functions: list[Traced]
    size: int
    has_seeds: bool  # then they are the last of that vector
    taken: Array  # the draws that became coordinates


class _Survey(NamedTuple):
    """What the traces alone show."""

    is_followed: bool  # every key keeps its address
    is_fixed: bool  # every run draws at the same addresses
    kinds: frozenset[str]


def key_words(seeds: Array, number: int) -> Array:
    """The words of key `number` of a draw, along the last axis, from the `SEEDS` normals along it."""
    bits = stop_gradient(seeds).astype(np.float32).view(np.uint32)
    words = threefry((bits[..., 0], bits[..., 1]), bits[..., 2], np.uint32(number))
    return namespace(seeds).stack(words, axis=-1)


def taken_over(
    functions: Sequence[Traced], like: Any, x_of: Any, args: Any, keeps_rules: bool, size: int | None
) -> Simulators:
    """`like` has the types of a draw, and the pytree `x_of(key)` makes one. A plan may fix the `size`."""
    main = functions[0].program
    args_like = jax.tree.map(type_of, args)
    types, layout = jax.tree.flatten((like, args_like))
    case = (*(function.program for function in functions[1:]), layout, *types, keeps_rules, float_dtype())
    survey = main.memo(("survey", case), lambda: _survey(functions, like, args_like, keeps_rules))
    # Without this setting, a short draw from a key is not the start of a longer one.
    if not jax.config.jax_threefry_partitionable:  # type: ignore[attr-defined]
        survey = survey._replace(is_followed=False, is_fixed=False)
    read = (list(functions), x_of, args)
    if survey.is_fixed:  # then the addresses depend on no float, so a traced one need not be known
        read = jax.tree.map(_zeros_if_traced_float, read)
    is_known = not is_traced(read)

    def recorded(capacity: int) -> Log:
        if not (capacity and survey.is_followed):
            return Log(Table(np.zeros((1, 2), np.uint32), *np.zeros((2, 1), np.int32)), 0, np.int32(0), False)
        arguments = (survey, capacity, keeps_rules, *read)
        if not is_known:
            return _compiled_record(*arguments[:3], *stop_gradient(read))
        with jax.core.eval_context():
            return jax.tree.map(np.asarray, _compiled_record(*arguments))

    log = recorded(capacity := _most_draws(functions, is_known))
    count = int(log.used) if is_known or not survey.is_followed else capacity
    # Draws that are sure to take the coordinates one after another need no table, and no key of their own.
    is_in_order = survey.is_fixed and is_known and len(functions) == 1 and "bits" not in survey.kinds
    is_in_order = is_in_order and bool(log.is_in_order) and count > 0
    has_seeds = not is_in_order or "other" in survey.kinds or "random_unwrap" in main.primitives
    if size is not None and size != count + SEEDS * has_seeds and size > SEEDS:
        log, count, is_in_order, has_seeds = recorded(size - SEEDS), size - SEEDS, False, True
    table = None if is_in_order else log.table
    if table is not None and is_known:
        table = Table(*(field[: max(int(log.entries), 1)] for field in table))

    def rewritten(function: Traced) -> Traced:
        held = (function.constants, table)
        settings = (count, has_seeds, keeps_rules)
        new = function.program.memo(
            ("taken over", case, settings, None if table is None else len(table.sizes)),
            lambda: _rewritten(function, like, args_like, jax.tree.map(type_of, held), *settings),
        )
        return replace(new, held=held)

    return Simulators(list(map(rewritten, functions)), count + SEEDS * has_seeds, has_seeds, log.used)


def _is_float(leaf: Any) -> bool:
    return jnp.issubdtype(type_of(leaf).dtype, jnp.inexact)


def _zeros_if_traced_float(leaf: Any) -> Any:
    if not is_traced(leaf) or not _is_float(leaf):
        return leaf
    return 0.0 if leaf.weak_type and not leaf.shape else np.zeros(leaf.shape, leaf.dtype)


def _most_draws(functions: Sequence[Traced], is_known: bool) -> int:
    def count(jaxpr: reading.Jaxpr) -> int:
        total = 0
        for step in jaxpr.eqns:
            repeats = step.params.get("length", 1)
            if step.primitive.name == "while":
                repeats = MOST_COORDINATES if is_known else _GUESSED_REPEATS
            total += repeats * sum(map(count, reading.nested_in(step)))
            total += step.outvars[0].aval.size if step.primitive.name == "random_bits" else 0
        return total

    is_guess = not is_known and any("while" in function.program.primitives for function in functions)
    total = sum(count(function.program.jaxpr) for function in functions)
    return min(total, _MOST_GUESSED if is_guess else MOST_COORDINATES)


def _walked(walk: Walk, function: Traced, x: Any, args: Any) -> list[Array]:
    root = lambda number: wrapped(np.array([_ROOT + (number << 8), _ROOT], np.uint32))
    draw = [Keyed(leaf, root(n) if is_key(leaf) else None) for n, leaf in enumerate(jax.tree.leaves(x))]
    operands = [*map(Keyed, function.constants), *draw, *map(Keyed, jax.tree.leaves(args))]
    return walk.run(function.program.jaxpr, operands)


def _of_width(draw: Draw) -> Array:
    """Draws of 32 and of 64 bits from one key have nothing in common, so each has an address of its own."""
    mark = np.array([draw.like.dtype.itemsize, 0], np.uint32)
    return jnp.where(draw.words.any(axis=-1, keepdims=True), draw.words ^ mark, 0)


def _logging(is_barred: Callable[[Array], Array] | None, log: Log, draw: Draw) -> tuple[Log, Array]:
    if draw.kind in ("normal", "uniform"):
        words = _of_width(draw)
        log = log.add(words if is_barred is None else words * ~is_barred(draw.words)[..., None], draw.size)
    return log, draw.own()


@library_settings()
def _survey(functions: Sequence[Traced], x: Any, args: Any, keeps_rules: bool) -> _Survey:
    walk = Walk(functools.partial(_logging, None), None, keeps_rules)
    leaves, structure = jax.tree.flatten((list(functions), args))
    moves = list(map(_is_float, leaves))

    def log_of(x: Any, floats: list[Array], others: list[Array]) -> Log:
        rest = {True: iter(floats), False: iter(others)}
        functions, args = jax.tree.unflatten(structure, [next(rest[is_float]) for is_float in moves])
        walk.state = Log.empty(1)
        for function in functions:
            _walked(walk, function, x, args)
        return walk.state

    floats, others = ([type_of(v) for v, m in zip(leaves, moves, strict=True) if m == on] for on in (1, 0))
    jaxpr = reading.opened(jax.make_jaxpr(log_of)(x, floats, others))
    varies, _ = reading.dependence(jaxpr, len(jax.tree.leaves(x)) + len(floats))
    is_followed = not walk.has_lost_a_key
    return _Survey(is_followed, is_followed and not any(varies), frozenset(walk.kinds))


def _record(
    survey: _Survey, capacity: int, keeps_rules: bool, functions: list[Traced], x_of: Any, args: Any
) -> Log:
    def logged(answer: Any, capacity: int, is_barred: Any) -> Log:
        def run(state: tuple[Array, Log]) -> tuple[Array, Log]:
            walk, x = Walk(answer, state[1], keeps_rules, is_barred), x_of(jax.random.key(state[0]))
            for function in functions:
                _walked(walk, function, x, args)
            return state[0] + 1, walk.state

        start = (np.int32(0), Log.empty(capacity))
        goes_on = lambda state: (state[0] < _RUNS) & ~state[1].is_full
        log = (run(start) if survey.is_fixed else lax.while_loop(goes_on, run, start))[1]
        return log._replace(table=log.table.sorted())

    is_barred = None
    if "other" in survey.kinds:  # what is not recognised may split its key just as the simulator does
        note = lambda log, draw: (log.add(draw.words, 1) if draw.kind == "other" else log, draw.own())
        spent = logged(note, MOST_COORDINATES, None).table
        is_barred = lambda words: spent.find(words)[1] > 0
    return logged(functools.partial(_logging, is_barred), capacity, is_barred)


_compiled_record = compiled(_record, static_argnums=(0, 1, 2), options=FAST_TO_COMPILE)


@library_settings()
def _rewritten(
    function: Traced, like: Any, args: Any, held: Any, count: int, has_seeds: bool, keeps_rules: bool
) -> Traced:
    leaves, structure = jax.tree.flatten(like)
    places = [place for place, leaf in enumerate(leaves) if is_key(leaf)]
    for place in places:
        leaves[place] = jax.ShapeDtypeStruct(
            ((count + SEEDS * has_seeds) * (place == places[0]),), float_dtype()
        )

    def simulate(leaves: list[Array], args: Any, held: Any) -> list[Array]:
        (constants, table), z = held, leaves[places[0]]
        seeds = z[count:] if has_seeds else jnp.zeros(SEEDS)
        for number, place in enumerate(places):
            leaves[place] = wrapped(materialize(functools.partial(key_words, seeds, number)))
        answer = _in_order if table is None else functools.partial(_looked_up, table)
        walk = Walk(functools.partial(answer, z[:count]), np.int32(0) if table is None else None, keeps_rules)
        return _walked(
            walk, replace(function, constants=constants), jax.tree.unflatten(structure, leaves), args
        )

    return Traced.of(jax.make_jaxpr(simulate)(leaves, args, held), function.program.returns)


def _in_order(z: Array, used: Array, draw: Draw) -> tuple[Array, Array]:
    if draw.kind == "other":
        return used, None
    size = min(draw.like.size, len(z))  # a longer draw lies in a branch that is never taken
    own = jnp.resize(lax.dynamic_slice(z, (used,), (size,), allow_negative_indices=False), draw.like.shape)
    return used + size, _converted(own, draw)


def _looked_up(table: Table, z: Array, _: None, draw: Draw) -> tuple[None, Array]:
    if draw.kind == "other" or not len(z):
        return None, draw.own()
    (starts, sizes), places = table.find(_of_width(draw)), np.arange(min(draw.size, len(z)), dtype=np.int32)
    ours = _converted(z.at[starts[..., None] + places].get(mode="clip"), draw)
    own = draw.own().reshape(*starts.shape, draw.size)
    if draw.kind == "bits":  # the rest is finer than a float32 normal resolves
        low = 8 * own.dtype.itemsize - 16
        ours = (ours << low) | (own[..., : len(places)] & np.array(2**low - 1, own.dtype))
    head = jnp.where(places < sizes[..., None], ours, own[..., : len(places)])
    return None, jnp.concatenate([head, own[..., len(places) :]], axis=-1).reshape(draw.like.shape)


def _converted(z: Array, draw: Draw) -> Array:
    """As in JAX, the normal, the uniform and the leading 16 bits of one address rise together."""
    dtype = draw.like.dtype
    if draw.kind == "normal":
        return z.astype(dtype)
    u = lax.erfc(z * -math.sqrt(0.5)) / 2
    if draw.kind == "bits":
        return jnp.minimum(u * 2**16, 2**16 - 1).astype(dtype)
    return jnp.minimum(u.astype(dtype), 1 - jnp.finfo(dtype).epsneg)
