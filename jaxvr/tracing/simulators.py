"""Functions of a key, rewritten as functions of standard normals. Their law stays as it was.

A few runs record the addresses at which a simulator draws normals, uniforms and gammas, and each gets
coordinates. A draw at any other address comes from a real key, hashed from `SEEDS` further coordinates.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxvr._support.arrays import (
    Array,
    float_dtype,
    library_settings,
    namespace,
    stop_gradient,
    without_derivatives,
)
from jaxvr._support.kernels import materialize
from jaxvr._support.pytree import is_traced, replace
from jaxvr._support.threefry import threefry, wrapped
from jaxvr.tracing import reading
from jaxvr.tracing.addresses import Log, Table
from jaxvr.tracing.compiling import FAST_TO_COMPILE, compiled
from jaxvr.tracing.complements import jaxvr_uniform
from jaxvr.tracing.dependence import dependence
from jaxvr.tracing.keys import Draw, KeyInterpreter, is_key
from jaxvr.tracing.loops import GUESSED_REPEATS, makes_choices, steps_never_passed
from jaxvr.tracing.marks import continuous
from jaxvr.tracing.programs import Traced
from jaxvr.tracing.trace import type_of

SEEDS = 3  # float32 normals hold about 26 random bits each
MOST_COORDINATES = 4096
_RUNS = 8  # that are recorded, where the addresses depend on the draws
_MOST_GUESSED = 256  # coordinates, where no run can be made yet
_GUESSED_FOR_A_DERIVATIVE = 512  # steps and coordinates, since it cannot follow a jump in any other draw

GammaOfNormal = Callable[[Array, Array, bool], Array]
"""From normals z, shape parameters and `is_log`: the gamma quantile at Φ(z), or its logarithm."""


class Simulators(NamedTuple):
    """Functions of the same draw `x` and the same `args`, rewritten so that they share their coordinates.

    In place of the first key in `x` they take a vector of `size` normals, and of any other an empty one.
    """

    functions: list[Traced]
    size: int
    has_seeds: bool  # then they are the last of that vector
    taken: Array  # the draws that became coordinates
    left_out: tuple[str, ...]  # in words, the draws that did not


class _Survey(NamedTuple):
    """What the traces alone show."""

    is_followed: bool  # every key keeps its address
    is_fixed: bool  # every run draws at the same addresses
    kinds: frozenset[str]
    left_out: tuple[str, ...]


@continuous()
def key_words(seeds: Array, number: int) -> Array:
    """The words of key `number` of a draw, along the last axis, from the `SEEDS` normals along it."""
    xp, bits = namespace(seeds), stop_gradient(seeds).astype(np.float32).view(np.uint32)
    words = threefry(xp.moveaxis(bits, -1, 0)[:2], bits[..., 2], np.array(number, np.uint32))
    return xp.stack(words, axis=-1)


def taken_over(
    functions: Sequence[Traced],
    like: Any,
    x_of: Any,
    args: Any,
    is_differentiated: bool,
    size: int | None,
    gamma: GammaOfNormal,
) -> Simulators:
    """`like` has the types of a draw, and the pytree `x_of(key)` makes one. A plan may fix the `size`."""
    main = functions[0].program
    keeps_rules = is_differentiated or is_traced((functions, x_of, args))
    args_like = jax.tree.map(type_of, args)
    types, layout = jax.tree.flatten((like, args_like))
    case = (*(function.program for function in functions[1:]), layout, *types, keeps_rules, float_dtype())
    survey = main.memo(("survey", case), lambda: _survey(functions, like, args_like, keeps_rules))
    read = without_derivatives((list(functions), x_of, args))
    if survey.is_fixed:  # then the addresses depend on no float, so a traced one need not be known
        read = jax.tree.map(_zeros_if_traced_float, read)
    is_known = not is_traced(read)

    def recorded(capacity: int) -> tuple[Log, Array]:
        if not (capacity and survey.is_followed):
            zero = np.zeros((), np.int32)
            empty = Table(np.zeros((1, 2), np.uint32), zero[None], zero[None])
            return Log(empty, zero, zero, np.array(False)), np.array(False)
        if not is_known:
            return _compiled_record(survey, capacity, keeps_rules, least_steps, *read)
        with jax.core.eval_context():
            return jax.tree.map(
                np.asarray, _compiled_record(survey, capacity, keeps_rules, least_steps, *read)
            )

    has_loop = any("while" in function.program.primitives for function in functions)
    follows_jumps = has_loop and is_differentiated and not survey.is_fixed and makes_choices(functions)
    least_steps = np.int32(GUESSED_REPEATS) if has_loop and keeps_rules else None
    if follows_jumps:
        least_steps = steps_never_passed(*read) if is_known else np.int32(_GUESSED_FOR_A_DERIVATIVE)
    capacity = _most_draws(functions, is_known, follows_jumps)
    log, shares_a_gamma = recorded(capacity)
    count = int(log.used) if is_known or not survey.is_followed else capacity
    # Draws that are sure to take the coordinates one after another need no table, and no key of their own.
    is_in_order = survey.is_fixed and is_known and len(functions) == 1 and "bits" not in survey.kinds
    is_in_order = is_in_order and bool(log.is_in_order) and count > 0
    has_seeds = not is_in_order or "other" in survey.kinds or "random_unwrap" in main.primitives
    if size is not None and size != count + SEEDS * has_seeds and size > SEEDS:
        count = size - SEEDS
        is_in_order = False
        has_seeds = True
        log, shares_a_gamma = recorded(count)
    table = None if is_in_order else log.table
    if table is not None and is_known:
        table = Table(*(field[: max(int(log.entries), 1)] for field in table))

    def rewritten(function: Traced) -> Traced:
        held = (function.constants, table)
        settings = (count, has_seeds, keeps_rules, gamma)
        new = function.program.memo(
            ("taken over", case, settings, None if table is None else len(table.sizes)),
            lambda: _rewritten(function, like, args_like, jax.tree.map(type_of, held), *settings),
        )
        return replace(new, held=held)

    left_out = survey.left_out
    if is_known and shares_a_gamma:
        left_out += ("gamma draws whose key has another use, and that use",)
    if is_known and count == MOST_COORDINATES and not log.is_in_order:
        left_out += (f"any draw after the first {MOST_COORDINATES:,}",)
    size = count + SEEDS * has_seeds
    return Simulators(list(map(rewritten, functions)), size, has_seeds, log.used, left_out)


def _is_float(leaf: Any) -> bool:
    return jnp.issubdtype(type_of(leaf).dtype, jnp.inexact)


def _zeros_if_traced_float(leaf: Any) -> Any:
    if not is_traced(leaf) or not _is_float(leaf):
        return leaf
    return 0.0 if leaf.weak_type and not leaf.shape else np.zeros(leaf.shape, leaf.dtype)


def _most_draws(functions: Sequence[Traced], is_known: bool, follows_jumps: bool) -> int:
    """Return a bound on the coordinates, or a guess where the length of a loop is not yet known."""
    guess = _GUESSED_FOR_A_DERIVATIVE if follows_jumps else GUESSED_REPEATS

    def count(jaxpr: reading.Jaxpr) -> int:
        total = 0
        for step in jaxpr.eqns:
            repeats = step.params.get("length", 1)
            if step.primitive.name == "while":
                repeats = MOST_COORDINATES if is_known else guess
            total += repeats * sum(map(count, reading.nested_in(step)))
            total += (
                step.outvars[0].aval.size if step.primitive.name in ("random_bits", "random_gamma") else 0
            )
        return total

    is_guess = not is_known and any("while" in function.program.primitives for function in functions)
    total = sum(count(function.program.jaxpr) for function in functions)
    return min(total, max(guess, _MOST_GUESSED) if is_guess else MOST_COORDINATES)


def _of_width(draw: Draw) -> Array:
    """Draws of 32 and of 64 bits from one key have nothing in common, so each has an address of its own.

    So has a gamma draw.
    """
    mark = np.array([draw.like.dtype.itemsize + (draw.kind == "gamma"), 0], np.uint32)
    return jnp.where(draw.words.any(axis=-1, keepdims=True), draw.words ^ mark, 0)


def _logging(is_barred: Callable[[Array], Array] | None, log: Log, draw: Draw) -> tuple[Log, Array]:
    if draw.kind in ("normal", "uniform", "gamma"):
        words = _of_width(draw)
        log = log.add(words if is_barred is None else words * ~is_barred(draw.words)[..., None], draw.size)
    return log, draw.own()


@library_settings()
def _survey(functions: Sequence[Traced], x: Any, args: Any, keeps_rules: bool) -> _Survey:
    interpreter = KeyInterpreter(functools.partial(_logging, None), None, keeps_rules)
    leaves, structure = jax.tree.flatten((list(functions), args))
    moves = list(map(_is_float, leaves))

    def log_of(x: Any, floats: list[Array], others: list[Array]) -> Log:
        rest = {True: iter(floats), False: iter(others)}
        functions, args = jax.tree.unflatten(structure, [next(rest[is_float]) for is_float in moves])
        interpreter.state = Log.empty(1)
        for function in functions:
            interpreter.simulate(function, x, args)
        return interpreter.state

    floats, others = ([type_of(v) for v, m in zip(leaves, moves, strict=True) if m == on] for on in (1, 0))
    jaxpr = reading.opened(jax.make_jaxpr(log_of)(x, floats, others))
    varies = dependence(jaxpr, len(jax.tree.leaves(x)) + len(floats)).varies
    # Without this setting, a short draw from a key is not the start of a longer one, nor a split a fold.
    steps = (step for function in functions for step, _ in reading.equations(function.program.jaxpr))
    is_partitionable = all(
        reading.is_partitionable(s) for s in steps if s.primitive.name.startswith("random_")
    )
    is_followed = is_partitionable and not interpreter.has_lost_a_key
    left_out = [f"the draws of {name}" for name in sorted(interpreter.left_out)]
    if not is_partitionable:
        left_out = ["every draw, since jax_threefry_partitionable is off"]
    elif not is_followed:
        left_out = ["every draw, since a key is rebuilt from its words or enters a custom derivative"]
    elif any(varies):
        left_out.append("any draw in a branch, or a step of a loop, that the recorded runs did not reach")
    return _Survey(
        is_followed, is_followed and not any(varies), frozenset(interpreter.kinds), tuple(left_out)
    )


def _record(
    survey: _Survey,
    capacity: int,
    keeps_rules: bool,
    least_steps: Array | None,
    functions: list[Traced],
    x_of: Any,
    args: Any,
) -> tuple[Log, Array]:
    """The log of the draws that become coordinates, and whether a gamma draw shares its key."""
    # A derivative cannot follow a jump in a draw that has no coordinate. So one more run takes random
    # loops to `least_steps`. It is the last, since its draws are the least likely.
    prolongs = least_steps is not None

    def after_runs(answer: Any, start: Any, is_barred: Any = None, between: Any = lambda state: state) -> Any:
        """The state that `answer` keeps. `between` changes it after each function."""

        def run(loop: tuple[Array, Any]) -> tuple[Array, Any]:
            least = None if least_steps is None else least_steps * jnp.equal(loop[0], _RUNS)
            interpreter = KeyInterpreter(answer, loop[1], keeps_rules, is_barred, least)
            x = x_of(jax.random.key(loop[0]))
            for function in functions:
                interpreter.simulate(function, x, args)
                interpreter.state = between(interpreter.state)
            return loop[0] + 1, interpreter.state

        def goes_on(loop: tuple[Array, Any]) -> Array:
            return (loop[0] < _RUNS + prolongs) & ~(loop[1].is_full if isinstance(start, Log) else np.False_)

        first: tuple[Array, Any] = (np.zeros((), np.int32), start)
        return (run(first) if survey.is_fixed else lax.while_loop(goes_on, run, first))[1]

    def addresses_of(kind: str) -> Table:
        def note(log: Log, draw: Draw) -> tuple[Log, Array]:
            return log.add(draw.words, 1) if draw.kind == kind else log, draw.own()

        return after_runs(note, Log.empty(MOST_COORDINATES)).table.sorted()

    # What is not recognised may split its key just as the simulator does. So no draw from that key, or from
    # its descendants, is replaced.
    barred = [addresses_of("other")] if "other" in survey.kinds else []
    is_shared = jnp.array(False)
    if "gamma" in survey.kinds:  # JAX's sampler splits its key, so the same holds if that key has another use
        gammas = addresses_of("gamma")

        def count(uses: jax.Array, draw: Draw) -> tuple[Array, Array]:
            places, sizes = gammas.find(draw.words)
            return uses.at[places].add(sizes, mode="drop"), draw.own()

        def forget_single(uses: Array) -> Array:
            return jnp.where(uses > 1, 2, 0).astype(np.int32)

        uses = after_runs(count, jnp.zeros(MOST_COORDINATES, np.int32), between=forget_single)
        barred.append(gammas._replace(sizes=gammas.sizes * uses.at[gammas.starts].get(mode="clip")))
        is_shared = uses.any()
    is_barred: Any = (lambda words: sum(table.find(words)[1] for table in barred) > 0) if barred else None
    log = after_runs(functools.partial(_logging, is_barred), Log.empty(capacity), is_barred)
    return log._replace(table=log.table.sorted()), is_shared


_compiled_record = compiled(_record, static_argnums=(0, 1, 2), options=FAST_TO_COMPILE)


@library_settings()
def _rewritten(
    function: Traced,
    like: Any,
    args: Any,
    held: Any,
    count: int,
    has_seeds: bool,
    keeps_rules: bool,
    gamma: GammaOfNormal,
) -> Traced:
    leaves, structure = jax.tree.flatten(like)
    places = [place for place, leaf in enumerate(leaves) if is_key(leaf)]
    for place in places:
        leaves[place] = jax.ShapeDtypeStruct(
            ((count + SEEDS * has_seeds) * (place == places[0]),), float_dtype()
        )

    def simulate(leaves: list[Array], args: Any, held: Any) -> list[Array]:
        constants, table = held
        z = leaves[places[0]]
        seeds = z[count:] if has_seeds else jnp.zeros(SEEDS)
        for number, place in enumerate(places):
            leaves[place] = wrapped(materialize(functools.partial(key_words, seeds, number)))
        answer, state = (
            (_in_order, np.int32(0)) if table is None else (functools.partial(_looked_up, table), None)
        )
        interpreter = KeyInterpreter(functools.partial(answer, gamma, z[:count]), state, keeps_rules)
        x = jax.tree.unflatten(structure, leaves)
        return interpreter.simulate(replace(function, constants=constants), x, args)

    with jax.disable_jit(False):
        return Traced.of(jax.make_jaxpr(simulate)(leaves, args, held), function.program.returns, len(leaves))


@continuous()
def _in_order(gamma: GammaOfNormal, z: Array, used: Array, draw: Draw) -> tuple[Array, Array | None]:
    if draw.like is None:
        return used, None
    size = min(draw.like.size, len(z))  # a longer draw lies in a branch that is never taken
    ours = lax.dynamic_slice(z, (used,), (size,), allow_negative_indices=False)
    ours = jnp.resize(ours, draw.like.shape)
    if draw.kind == "gamma":
        return used + size, gamma(ours, draw.alpha, draw.is_log).astype(draw.like.dtype)
    return used + size, _converted(ours, draw, is_traced(used))


@continuous()
def _looked_up(table: Table, gamma: GammaOfNormal, z: jax.Array, _: None, draw: Draw) -> tuple[None, Array]:
    if draw.like is None or not len(z):
        return None, draw.own()
    (starts, sizes), places = table.find(_of_width(draw)), np.arange(min(draw.size, len(z)), dtype=np.int32)
    ours: Array = z.at[starts[..., None] + places].get(mode="clip")
    own = draw.own().reshape(*starts.shape, draw.size)
    if draw.kind == "gamma":
        alpha = jnp.reshape(draw.alpha, own.shape)[..., : len(places)]
        ours = gamma(ours, alpha, draw.is_log).astype(own.dtype)
    else:
        ours = _converted(ours, draw)
    if draw.kind == "bits":  # the rest is finer than a float32 normal resolves
        low = 8 * own.dtype.itemsize - 16
        ours = (ours << low) | (own[..., : len(places)] & np.array(2**low - 1, own.dtype))
    head = jnp.where(places < sizes[..., None], ours, own[..., : len(places)])
    return None, jnp.concatenate([head, own[..., len(places) :]], axis=-1).reshape(draw.like.shape)


def _converted(z: Array, draw: Draw, is_moving: bool = True) -> Array:
    """As in JAX, the normal, the uniform and the leading 16 bits of one address rise together."""
    dtype = draw.like.dtype
    if draw.kind == "normal":
        return z.astype(dtype)
    is_upper = z > 0
    tail_of = lambda: lax.erfc(jnp.where(is_upper, z, -z) * math.sqrt(0.5)) / 2
    # Fused with a read of a few coordinates at a moving place, this would not be vectorised.
    tail = materialize(tail_of) if is_moving and z.size > 1 else tail_of()
    tail = tail if draw.kind == "bits" else tail.astype(dtype)
    tail = jnp.maximum(tail, jnp.finfo(tail.dtype).tiny)
    end, gap = is_upper.astype(tail.dtype), jnp.where(is_upper, -tail, tail)
    if draw.kind == "bits":
        return (end * 2**16 + jnp.floor(gap * 2**16)).astype(dtype)
    # Rounded down to JAX's grid, u has JAX's law and stays below 1. The lower half keeps its finer digits.
    u, on_grid = end + gap, end + jnp.floor(gap / draw.spacing) * draw.spacing
    u += lax.stop_gradient(jnp.where(is_upper | draw.needs_grid, on_grid - u, 0))
    return u if draw.needs_grid else jaxvr_uniform(u, end, gap)
