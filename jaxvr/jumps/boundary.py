"""The boundary term of each draw, as a zero whose derivative in the parameters is that term."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxvr._support.arrays import Array, float_dtype, library_settings
from jaxvr._support.kernels import materialize
from jaxvr._support.threefry import for_purpose, threefry
from jaxvr.jumps import counts, neighbours
from jaxvr.jumps.directions import Directions
from jaxvr.jumps.integrand import Integrand, Parameters, Term
from jaxvr.jumps.lines import PILOT_PAIRS, Lines
from jaxvr.jumps.search import halvings
from jaxvr.samplers import Block
from jaxvr.samplers.iid import random_normals
from jaxvr.tracing.flow import has_derivative
from jaxvr.tracing.margins import Margins

_UNIFORMS = 6  # for each draw
_WEYL_STEPS = (np.sqrt([3, 2, 5, 7, 11, 13]) % 1 * 2**32).astype(np.uint32)[:, None, None] | np.uint32(1)
_WIDEST_PAIR = 3.0  # deviations, so that some of the pilot's pairs straddle a rare boundary


class Beside(NamedTuple):
    """An integrand near one draw, whose seeds and discrete inputs stay as they are."""

    integrand: Integrand
    margins: Margins
    point_at: Callable[[Array], Array]
    base: tuple[Array, ...]  # the arguments of the margins at that draw

    def outputs(self, z: Array) -> Array:
        _, log_weight, counts, *_ = self.base
        return self.integrand.at(self.point_at(z), log_weight, counts)

    def watched(self, z: Array, parameters: Parameters) -> Array:
        """Return the outputs and some margins, with every decision made as at that draw."""
        _, log_weight, counts, *_ = self.base
        return self.margins.beside(self.base, (self.point_at(z), log_weight, counts, *parameters))


class Boundary:
    """It is false if the integrand has no jump that moves. It lives within one trace."""

    def __init__(self, integrand_at: Callable[[Parameters], Integrand], parameters: Parameters) -> None:
        integrand = integrand_at(parameters)
        zero = np.zeros((), float_dtype())
        point = np.zeros(integrand.space.dim, float_dtype())
        point_moves = has_derivative(lambda at: integrand_at(at).component(zero).place(point), parameters)
        self._margins = Margins(
            lambda point, log_weight, counts, *at: integrand_at(list(at)).at(point, log_weight, counts),
            *(point, zero, point, *parameters),
            parameters=range(2, 2 + len(parameters)),
            point_moves=point_moves,
        )
        self.dim = integrand.space.dim
        self.parameters = parameters
        self.roles = self._margins.roles
        self._integrand_at = integrand_at
        self._lines = Lines(integrand_at, self._margins, point_moves)
        self._has_lines = bool(self.roles.jumping) and not self.roles.refused
        self._may_be_blind = bool(integrand.space.seeds and self.roles.moving)
        self._discrete = neighbours.moving_places(integrand_at, parameters)

    def __bool__(self) -> bool:
        return self.calls > 0

    @property
    def calls(self) -> int:
        """Roughly, the calls of the model that one draw's term is worth. It is 0 if there is no term."""
        of_lines = (halvings() + 28) * self._has_lines + 4 * self._may_be_blind
        return of_lines + 8 * len(self._discrete) + 2 * counts.tried(self._margins)

    def beside(self, z: Array, seeds: Array, uniform: Array) -> Beside:
        """Return the integrand near a draw. `uniform` chooses a component of the proposal."""
        integrand = self._integrand_at(self.parameters)
        place = integrand.component(uniform).place
        point = integrand.with_seeds_of(seeds, place(z))
        is_fixed = integrand.is_seed() | integrand.is_discrete()
        base = (point, jnp.zeros((), point.dtype), integrand.counts_at(point), *self.parameters)
        return Beside(integrand, self._margins, lambda z: jnp.where(is_fixed, point, place(z)), base)

    def directions(self, parameters: Parameters, key_data: Array) -> Directions | None:
        """Return the directions of a run's lines, from a few draws of their own."""
        if not self._has_lines:
            return None
        parameters = lax.stop_gradient(parameters)
        dim = self._integrand_at(parameters).space.dim
        block = Block(for_purpose(key_data, "directions"), 0, 0, PILOT_PAIRS, 2 * dim)
        widths = np.linspace(1, _WIDEST_PAIR, PILOT_PAIRS, dtype=np.float32)
        pairs = (random_normals(block) * widths).T.reshape(PILOT_PAIRS, 2, dim)
        return lax.stop_gradient(self._lines.directions(parameters, pairs, uniforms_for(block, 1).T))

    def term(
        self,
        parameters: Parameters,
        directions: Directions | None,
        z: Array,
        uniforms: Array,
        given: Any = (),
    ) -> tuple[Array, Array]:
        """Return one draw's zero for each summand, and whether it met a true jump.

        Its second derivative is NaN at such a jump, in the parameters or in anything else that is `given`.
        """
        fixed = self._integrand_at(lax.stop_gradient(parameters))
        normals = z[fixed.proposal._extra :]  # a line chooses its component afresh
        parts = []
        if directions is not None:
            parts.append(self._lines.term(parameters, directions, normals, uniforms))
        if self.roles.counts:
            parts.append(counts.term(self._integrand_at, self._margins, parameters, normals, uniforms))
        dists = neighbours.with_neighbours(self._integrand_at(parameters))
        parts += [neighbours.term(fixed, place, dists[place], z, uniforms) for place in self._discrete]
        floats = [x for x in jax.tree.leaves((parameters, given)) if jnp.result_type(x).kind == "f"]
        witness = sum(map(jnp.sum, floats), jnp.zeros((), z.dtype))
        if self._may_be_blind:  # the NaN must reach every parameter
            is_blind = self._lines.is_blind(parameters, normals, uniforms)
            parts.append(Term(jnp.where(is_blind, np.nan, 0)[None, None], witness[None], is_blind))
        jumps = jnp.stack([part.has_jump for part in parts]).any()
        terms = (
            _slopes(lax.stop_gradient(part.coefficients), part.margins, witness, jumps) for part in parts
        )
        return sum(terms, jnp.zeros((), z.dtype)), jumps


def _zeros_from(*parts: Array) -> Array:
    """They read every part, since `vmap` fails on a rule whose tangent is batched and whose value is not."""
    return jnp.where(False, sum(parts), 0)


@jax.custom_jvp
def _slopes(coefficients: Array, margins: Array, witness: Array, jumps: Array) -> Array:
    return _zeros_from(coefficients[:, 0], margins[0], witness, jumps).astype(coefficients.dtype)


@_slopes.defjvp
@library_settings()
def _slopes_rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
    coefficients, _, witness, jumps = primals
    slopes = jnp.where(coefficients != 0, coefficients * tangents[1][None], 0).sum(axis=1)
    return _slopes(*primals), slopes * _one(witness, jumps).astype(slopes.dtype)


@jax.custom_jvp
def _one(witness: Array, jumps: Array) -> Array:
    return 1 + _zeros_from(witness, jumps)


_one.defjvps(lambda tangent, one, _, jumps: tangent * jnp.where(jumps, np.nan, 0).astype(one.dtype), None)


def uniforms_for(block: Block, calls_per_index: int, is_even: bool = False) -> Array:
    """The further random numbers of each draw in a chunk, as columns.

    Where only whole streams need be independent, they can be evenly spread: a randomly shifted Weyl sequence.
    """
    pairs = _UNIFORMS // 2 * calls_per_index
    rows = block.rows(pairs) + jnp.uint32(block.stream) * np.uint32(pairs)
    counters, steps = (np.uint32(0), _WEYL_STEPS) if is_even else (block.indices(), np.uint32(0))
    shifts = lambda: jnp.stack(threefry(for_purpose(block.key_data, "jumps"), counters, rows))
    words = lambda: shifts().reshape(_UNIFORMS, calls_per_index, -1) + steps * block.indices()
    return ((materialize(words) >> 9).astype(float_dtype()).reshape(_UNIFORMS, -1) + 0.5) * 2.0**-23
