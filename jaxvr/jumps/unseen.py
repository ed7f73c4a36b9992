"""Finding, from a model's values, a jump that moves with the parameters and that no decision explains.

No list of operations sees `v / abs(v)`, a branch cut, or a gate so steep that no draw lands in it. So:

1. Follow some half circles z(t) = a·cos t + b·sin t between two draws, with every decision held, and zoom in
   on the sharpest change of each. A jump keeps its size as the window shrinks.
2. Nudge the parameters beside each jump. If the value there changes by the jump, they move it.
3. A straight-through rule, or rounding, has a derivative that stands for its jumps. It is known by
   disagreeing with the values beside them, and is taken at its word.

In a direct call the first step is NumPy's, so a continuous model compiles only its values.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxvr._support.arrays import (
    Array,
    branch,
    finite_or_zero,
    float_dtype,
    library_settings,
    namespace,
    repeat,
    rounded,
    without_derivatives,
)
from jaxvr._support.linalg import safe_divide
from jaxvr._support.pytree import is_traced
from jaxvr._support.threefry import for_purpose, wrapped
from jaxvr.jumps.boundary import Boundary
from jaxvr.tracing import compiled
from jaxvr.tracing.compiling import FAST_TO_COMPILE

_CIRCLES = 32
_FEW_CIRCLES = 8
_DRAWS_OF_A_LONG_RUN = 2048  # in a shorter one, the full check would cost more than the run
_WIDEST = 2.0  # deviations of the last circle, which looks for jumps in the tails
_CELLS = 16  # of a window
_ZOOMS = 6
_DRAWS_IN_A_GATE = 10  # a change is sudden if about so few of the run's draws would land in it
_NARROWEST_GATE = 2e-4  # deviations
_WIDEST_GATE = 1e-3
_LEAST_JUMP = 1e-2  # of an output's spread
_BESIDE = 5e-3  # the distance from a jump at which the parameters are nudged
_NUDGES = 2.0 ** np.arange(-31, 8, dtype=np.float32)
_GENTLE_NUDGE = 0.5  # the greatest for a delicate model
_LEAST_SURROGATE = 0.03  # the slope, in jumps for each deviation, of a rule that stands for them
_MOST_NUMBERS = 2**24  # in one value of the model, over the points that are evaluated at once


class Subject(Protocol):
    """A pytree that holds a model and the parameters that move."""

    def boundary(self) -> Boundary: ...


class Check(NamedTuple):
    """What the search must know of a run."""

    key_data: Array
    dim: int
    width: int  # the most numbers in one value of one draw
    draws: int  # that the run is sure to make
    is_delicate: bool  # the model calls back to Python, and may refuse a draw that the run would not make


class _Circles(NamedTuple):
    """Each has a row. Places on it are lengths of arc, in deviations."""

    first: Array
    second: Array
    radii: Array
    uniforms: Array  # which choose a proposal's component

    def at(self, place: Array) -> Array:
        """Return the normals at a place on a single circle."""
        angle = place / self.radii
        return self.radii * (self.first * jnp.cos(angle) + self.second * jnp.sin(angle))


class _Suspects(NamedTuple):
    """The sharpest change on each circle."""

    places: Array
    rows: Array  # of what is watched: the outputs, and then some margins
    jumps: Array  # 0 if it is not sudden


@library_settings()
def has_unseen_jump(subject: Subject, check: Check) -> Array:
    """Return whether the model has a moving jump that its boundary term leaves out."""
    subject, key_data = without_derivatives((subject, check.key_data))
    xp = jnp if is_traced((subject, key_data)) else np
    key_data = for_purpose(xp.asarray(key_data), "unseen jumps")
    circles = _circles(key_data, check)
    at_once = max(_MOST_NUMBERS // (check.width * len(_NUDGES)), 1)
    gate = float(np.clip(_DRAWS_IN_A_GATE / check.draws, _NARROWEST_GATE, _WIDEST_GATE))

    def watched(places: Array) -> Array:
        return xp.asarray(_watched(at_once, subject, circles, rounded(places)))

    suspects, spreads = _sharpest_changes(watched, circles, gate)

    def confirm() -> Array:
        evidence = rounded((key_data, circles, suspects, spreads, gate))
        return xp.asarray(_confirmed(at_once, check.is_delicate, subject, *evidence))

    return branch(xp.any(suspects.jumps != 0), confirm, lambda: xp.zeros((), bool))


def refusal_message(operations: list[str]) -> str:
    """Return the message for some discrete choices that cannot be followed."""
    return (
        f"The model may jump at its use of {operations[0]}, which moves with the parameters, and jaxvr "
        "cannot find where. Write that step with comparisons. If the model is continuous, pass "
        'pathwise=True, or method="pathwise" to sensitivities.'
    )


def unseen_jump_message(operations: list[str]) -> str:
    """Return the message for a jump that the values show. `operations` are those that may have made it."""
    causes = " or ".join(dict.fromkeys(operations)) or "a quotient such as v / abs(v), or a very steep gate"
    return (
        "The model's values jump at a place that moves with the parameters, and no comparison that jaxvr "
        f"can follow makes that jump. So the derivative would be wrong. It may come from {causes}. Write "
        'that step with a comparison such as "<", outside any custom derivative rule. For jax.grad to '
        "ignore the jump, pass pathwise=True."
    )


def _circles(key_data: Array, check: Check) -> _Circles:
    count = _CIRCLES if check.draws >= _DRAWS_OF_A_LONG_RUN else _FEW_CIRCLES
    shape = (2, count, check.dim)
    if isinstance(key_data, np.ndarray):
        first, second = np.random.default_rng(key_data).standard_normal(shape)
    else:
        first, second = jax.random.normal(wrapped(key_data), shape)
    radii = np.linspace(1, 1 if check.is_delicate else _WIDEST, count)
    uniforms = (0.5 + np.arange(count) * np.sqrt(2)) % 1
    return rounded(_Circles(first, second, radii, uniforms))


def _sharpest_changes(
    watched: Callable[[Array], Array], circles: _Circles, gate: float
) -> tuple[_Suspects, Array]:
    """Zoom in until three cells are as wide as a `gate`. Also return the spread of each row."""
    xp = namespace(circles)
    offsets = np.arange(-_CELLS // 2, _CELLS // 2 + 1)
    # Shorter arcs see a small jump beside a large bend.
    first_cells = np.pi * circles.radii / _CELLS / 2.0 ** (np.arange(len(circles.radii)) % 4 == 3)
    zoom = (first_cells / (gate / 3)) ** (1 / (_ZOOMS - 1))

    def closer(number: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        centres, spreads, _ = state
        cells = first_cells / zoom**number
        values = watched(centres[:, None] + cells[:, None] * offsets)
        spreads = xp.where(number == 0, _spreads(values), spreads)
        sharpest, _ = _sharpest_cell(values, spreads)
        return centres + cells * (sharpest + 0.5 - _CELLS / 2), spreads, values

    centres = 0 * first_cells
    values = xp.zeros(())
    if xp is jnp:
        values = jnp.zeros_like(jax.eval_shape(watched, centres[:, None] + offsets))
    places, spreads, values = repeat(_ZOOMS, closer, (centres, xp.zeros(values.shape[2:]), values))
    sharpest, rows = _sharpest_cell(values, spreads)
    chosen = xp.take_along_axis(values, rows[:, None, None], axis=2)[..., 0]
    rises = xp.diff(chosen, axis=1)
    near = xp.sum(rises * (abs(np.arange(_CELLS) - sharpest[:, None]) <= 1), axis=1)
    is_sudden = abs(near) > abs(rises).sum(axis=1) / 2
    is_large = abs(near) > _LEAST_JUMP * spreads[rows] + _rounding(abs(chosen).max(axis=1))
    return _Suspects(places, rows, xp.where(is_sudden & is_large, rises.sum(axis=1), 0)), spreads


def _spreads(values: Array) -> Array:
    """Return each row's mean absolute deviation. `values` has the axes (circles, places, rows)."""
    # A long tail would swamp it on the wide circles, but a rare event may show on no other.
    usual = _mean_deviation(values[: len(values) // 4])
    return namespace(values).where(usual > 0, usual, _mean_deviation(values))


def _mean_deviation(values: Array) -> Array:
    values = finite_or_zero(values)
    return namespace(values).abs(values - values.mean(axis=(0, 1))).mean(axis=(0, 1))


def _rounding(values: Array) -> Array:
    return 16 * np.finfo(float_dtype()).eps * abs(values)


def _sharpest_cell(values: Array, spreads: Array) -> tuple[Array, Array]:
    """Return, for each circle, the cell whose rise departs most from its neighbours', and the row."""
    xp = namespace(values)
    departures = abs(xp.diff(values, n=3, axis=1)) - _rounding(values[:, 1:-2])
    scores = finite_or_zero(safe_divide(xp.maximum(departures, 0), spreads))
    best = xp.argmax(scores.reshape(len(values), -1), axis=1)
    return 1 + best // len(spreads), best % len(spreads)


def _watched_on_circles(at_once: int, subject: Subject, circles: _Circles, places: Array) -> Array:
    """Return what is watched at some places on each circle, with the decisions of the middle one."""
    boundary = subject.boundary()

    def on_one(entry: tuple[_Circles, Array]) -> Array:
        circle, places = entry
        points = jax.vmap(circle.at)(places)
        beside = boundary.beside(points[len(places) // 2], circle.first, circle.uniforms)
        return jax.vmap(lambda z: beside.watched(z, boundary.parameters))(points)

    return _each(on_one, (circles, places), at_once)


def _confirm(
    at_once: int,
    is_delicate: bool,
    subject: Subject,
    key_data: Array,
    circles: _Circles,
    suspects: _Suspects,
    spreads: Array,
    gate: Array,
) -> Array:
    """Return whether the parameters move the suspects that are true jumps, with no rule to stand for them."""
    boundary = subject.boundary()

    def judge(entry: tuple[_Circles, _Suspects, Array]) -> tuple[Array, Array]:
        circle, suspect, number = entry
        ends = jax.vmap(circle.at)(suspect.places + _BESIDE * jnp.array([-1, 1]))
        beside = boundary.beside(ends[0], circle.first, circle.uniforms)
        direction = _direction(boundary.parameters, key_data, number)

        def value(z: Array, nudge: Array) -> Array:
            nudge = jnp.minimum(nudge, _GENTLE_NUDGE) if is_delicate else nudge
            steps = zip(boundary.parameters, direction, strict=True)
            nudged = [(parameter + nudge * step).astype(step.dtype) for parameter, step in steps]
            return beside.watched(z, nudged)[suspect.rows]

        residuals = jax.vmap(lambda z: _residuals(lambda nudge: value(z, nudge), boundary))(ends)
        is_moved, has_surrogate = _verdict(residuals, suspect.jumps, boundary.roles.has_checked_rule)
        # A decision may undo the jump, as one that fixes the sign of an eigenvector does.
        across = jax.vmap(circle.at)(suspect.places + gate * jnp.array([-9, -3, 3, 9]))
        outputs = jax.vmap(beside.outputs)(across)
        departures = abs(jnp.diff(outputs, n=3, axis=0)[0]) / 2 - _rounding(outputs[0])
        is_real = jnp.where(
            suspect.rows < len(departures),
            departures.at[suspect.rows].get(mode="clip") > jnp.abs(suspect.jumps) / 2,
            jnp.any(departures > _LEAST_JUMP * spreads[: len(departures)]),
        )
        counts = is_moved & is_real
        return counts & ~has_surrogate, counts & has_surrogate

    missed, spoken_for = _each(judge, (circles, suspects, jnp.arange(len(circles.radii))), at_once)
    # A circle that only grazes a jump may mistake one kind for the other.
    return missed.sum() > spoken_for.sum()


def _direction(parameters: list[Array], key_data: Array, number: Array) -> list[Array]:
    """Return a random move away from zero. On every other circle, small parameters move as if they were 1."""
    keys = jax.random.split(jax.random.fold_in(wrapped(key_data), number), len(parameters))
    moves: list[Array] = []
    for key, parameter in zip(keys, map(jnp.asarray, parameters), strict=True):
        size = jnp.maximum(finite_or_zero(abs(parameter)), number % 2)
        share = jax.random.uniform(key, parameter.shape, minval=0.2)
        moves.append((jnp.where(parameter.real < 0, -size, size) * share).astype(parameter.dtype))
    return moves


def _residuals(value: Callable[[Array], Array], boundary: Boundary) -> Array:
    """Return the change at each nudge, less what the derivative foretells."""
    zero = jnp.zeros((), float_dtype())
    slope = (jax.grad if boundary.roles.has_reverse_rule else jax.jacfwd)(value)(zero)
    values = jax.vmap(value)(jnp.append(zero, _NUDGES))
    return values[1:] - values[0] - slope * _NUDGES


def _verdict(residuals: Array, jump: Array, has_rules: bool) -> tuple[Array, Array]:
    """Return whether nudges carry the jump past either end, and whether a rule stands for it."""
    is_passed = jnp.abs(residuals - jump * jnp.array([[1], [-1]])) < jnp.abs(jump) / 4
    stays_passed = is_passed[:, :-1] & is_passed[:, 1:]
    first = jnp.argmax(stays_passed.any(axis=0))
    # In units of the nudge that first passes. Richardson's extrapolation takes out the curvature.
    rates = residuals / _NUDGES * jnp.asarray(_NUDGES)[first]
    disagreements = 2 * rates[:, :-1] - rates[:, 1:]
    other_end = disagreements[jnp.where(stays_passed[0, first], 1, 0)]
    # What is left of that fades at smaller nudges.
    least = jnp.abs(other_end[first - np.array([0, 2, 4])]).min()
    is_surrogate = least > _LEAST_SURROGATE * _BESIDE * jnp.abs(jump)
    if has_rules:  # a surrogate's slope may be tiny, but unlike an error of rounding it is steady
        earlier = disagreements[:, first - np.arange(2, 5)]
        is_steady = jnp.abs(earlier - earlier[:, :1]) < jnp.abs(earlier[:, :1]) / 8
        is_surrogate |= is_steady.all(axis=1).any()
    # Noise passes for a jump at some nudges, but is seldom quiet at all the smaller ones.
    is_quiet = jnp.all(jnp.abs(residuals) < jnp.abs(jump) / 4, where=np.arange(len(_NUDGES)) < first - 1)
    return stays_passed.any() & is_quiet, is_surrogate


def _each(function: Callable[[Any], Any], rows: Any, at_once: int) -> Any:
    if at_once >= len(jax.tree.leaves(rows)[0]):
        return jax.vmap(function)(rows)
    return lax.map(function, rows)


_watched = compiled(_watched_on_circles, static_argnums=(0,), options=FAST_TO_COMPILE)
_confirmed = compiled(_confirm, static_argnums=(0, 1), options=FAST_TO_COMPILE)
