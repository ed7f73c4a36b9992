"""What is being estimated: inputs, model and controls, checked and traced."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxvr._support.arrays import Array, float_dtype, library_settings, rounded, stop_gradient
from jaxvr._support.checks import check_key, check_mesh, describe
from jaxvr._support.pytree import is_traced, pytree, replace, static
from jaxvr._support.threefry import key_data_of
from jaxvr.conditioning.pieces import Pieces
from jaxvr.controls import Controls
from jaxvr.dist.foreign import is_distribution
from jaxvr.engine.devices import platform_of
from jaxvr.engine.external import NOT_TRACEABLE
from jaxvr.engine.hosted import Source
from jaxvr.engine.intake import models_of
from jaxvr.engine.model import Model
from jaxvr.inputs import InputSpace, as_space
from jaxvr.jumps import Check, Integrand
from jaxvr.moments.tally import Tally
from jaxvr.proposals import Proposal
from jaxvr.tracing import compiled
from jaxvr.tracing.compiling import FAST_TO_COMPILE
from jaxvr.tracing.margins import Margins

T = TypeVar("T")

WORK_OF_A_NUMBER = 10  # rough operations to draw an input, or to tally an output
WORK_OF_A_NUMBER_IN_NUMPY = 250
_UNDERCOUNT = 25


@pytree
class Problem:
    key_data: Array
    space: InputSpace
    model: Model
    controls: Model | None
    platform: str = static()
    is_event: bool = static(default=False)  # the model is an indicator
    may_be_coarse: bool = static(default=False)  # rounding the inputs' draws may change the answer
    log_offset: Array | None = None  # if given, the model returns a log, and exp(that − this) is summed
    baseline: Array | None = None  # taken from the values before they are weighted
    log_density: Model | None = None  # the target of self-normalised weights
    is_pathwise: bool = static(default=False)  # a derivative of the run leaves the boundary term out
    checks_values: bool = static(default=False)  # its derivative looks for unseen jumps in any model
    # For outputs that are derivatives: a pytree that gives a draw's boundary terms (`derivatives/terms.py`).
    boundary: Any = None
    pieces: Pieces | None = None  # if given, a draw's values are averages along a line

    @staticmethod
    def of(
        key: Array,
        f: Callable[..., Any],
        inputs: Any,
        args: Any,
        controls: Controls | None = None,
        mesh: Any = None,
        name: str = "f",
        order: int = 0,
        *,
        second: tuple[str, Any] | None = None,
        is_differentiated: bool = False,
        dim: int | None = None,
    ) -> "Problem":
        """`second` is the name and function of another argument, which stands where controls would."""
        if controls is not None and not isinstance(controls, Controls):
            raise TypeError(
                f"controls must be jaxvr.Controls(fn, mean), not {describe(controls)}. For several, let fn "
                "return an array or a pytree."
            )
        second = second if controls is None else ("controls.fn", controls.fn)
        functions = {name: f} | dict([second] if second else [])
        problem, models = Problem.of_several(
            key, functions, inputs, args, mesh, order, is_differentiated, dim
        )
        return replace(problem, controls=models[1] if second else None)

    @staticmethod
    def of_several(
        key: Array,
        functions: dict[str, Any],
        inputs: Any,
        args: Any,
        mesh: Any,
        order: int,
        is_differentiated: bool = False,
        dim: int | None = None,
    ) -> tuple["Problem", list[Model]]:
        """The problem of the first of some named functions, and the models of them all."""
        key_data, space = key_data_of(check_key(key)), as_space(inputs)
        check_mesh(mesh)
        if any(isinstance(function, Source) for function in functions.values()):
            if is_traced((key_data, space, args)):
                raise TypeError(NOT_TRACEABLE)
            if mesh is not None:
                raise ValueError("mesh spreads a JAX model. To spread an External one, give it an executor.")
        space, models = models_of(functions, space, args, order, is_differentiated, dim)
        platform = platform_of((key_data, space, models[0]), mesh)
        return Problem(
            key_data, space, models[0], None, platform, may_be_coarse=space.may_be_coarse()
        ), models

    @property
    def models(self) -> list[Model]:
        """The model, then the controls."""
        return [self.model] if self.controls is None else [self.model, self.controls]

    @property
    def control_count(self) -> int:
        return 0 if self.controls is None else self.controls.outputs.size

    @property
    def is_hosted(self) -> bool:
        """Whether the model, or what stands as its controls, runs in Python."""
        return any(model.host for model in self.models)

    @property
    def has_callback(self) -> bool:
        return any(model.has_callback for model in (self.model, self.controls, self.log_density) if model)

    @property
    def has_unknown_work(self) -> bool:
        return self.has_callback or any("while" in model.program.primitives for model in self.models)

    @property
    def compares(self) -> bool:
        """Whether the model compares any numbers."""
        return not self.model.program.primitives.isdisjoint(("gt", "ge", "lt", "le"))

    @property
    def width(self) -> int:
        """The most numbers in one value of one draw."""
        return max(self.space.dim, *(model.program.footprint[0] for model in self.models))

    @property
    def work(self) -> int:
        """Roughly, the operations in one call, with those of drawing its inputs."""
        once = WORK_OF_A_NUMBER * self.space.dim + sum(model.program.footprint[1] for model in self.models)
        return once if self.boundary is None else once * self.boundary.calls

    @property
    def most_work(self) -> int:
        """`work`, with room for what it cannot count: a distribution's quantile, a loop or a callback."""
        is_counted = not self.has_unknown_work and all(dist is None for dist in self.space.dists)
        return self.work * (1 if is_counted else _UNDERCOUNT)

    def within(self, reach: Array) -> "Problem":
        """With its normals clipped, where what lies beyond cannot matter."""
        return replace(self, space=replace(self.space, reach=rounded(reach)))

    def without_host(self) -> "Problem":
        """What a compiled program can take."""
        controls = self.controls and replace(self.controls, host=None)
        return replace(self, model=replace(self.model, host=None), controls=controls)

    def values(self, x: Any) -> tuple[jax.Array, jax.Array | None]:
        """The outputs, then the controls, at one draw; and whether either read past the end of an array."""
        values, overran = zip(
            *(model.checked(x, self.platform == "cpu") for model in self.models), strict=True
        )
        marks = jax.tree.leaves(overran)
        return jnp.concatenate(values), jnp.stack(marks).any() if marks else None

    def margins(self) -> Callable[[Array], Array]:
        """The extremes of the model's margins, as a function of one draw's normals."""

        def function(point: Array) -> Array:
            return self.model(self.space.from_normal(point), self.platform == "cpu")

        margins = Margins(function, np.zeros(self.space.dim, float_dtype()))
        return (lambda point: point[:0]) if margins.roles.has_while_loop else margins.extremes

    def margin_count(self) -> int:
        def count() -> int:
            if not self.compares:
                return 0
            with library_settings():
                return jax.eval_shape(lambda own: own.margins()(jnp.zeros(own.space.dim)), self).size

        if self.is_hosted or "new_ref" in self.model.program.primitives:
            return 0
        return self.model.program.memo(("margins", self.platform, jax.tree.structure(self.space)), count)

    def along_lines(self, z: Array, evaluate: Callable[[Array], T]) -> T:
        """`evaluate` at columns of normals, averaged over the pieces."""
        assert self.pieces is not None
        margins = self.margins()
        return self.pieces.average(z, lambda points: each_point(margins, points), evaluate)

    def integrand(self, proposal: Proposal | None, tally: Tally | None = None) -> Integrand:
        """Self-normalised weights need the centre and the offset of a `tally`."""

        def summands(x: Any, log_weight: Array) -> Array:
            values = jnp.concatenate([model(x, self.platform == "cpu") for model in self.models])
            if self.log_offset is not None:
                return jnp.exp(values - self.log_offset + log_weight)
            if self.log_density is not None and tally is not None:
                log_weight = self.log_density(x).sum() - self.space.log_prob(x) - tally.log_offset
                values = jnp.append(values, 1) - tally.centre
                return jnp.where(lax.stop_gradient(log_weight) > -np.inf, values * jnp.exp(log_weight), 0)
            values = values if self.baseline is None else values - self.baseline
            if self.is_event:  # as in a tally
                values = jnp.where(jnp.isnan(lax.stop_gradient(values)), 0, values)
            return jnp.exp(log_weight) * values

        return Integrand(self.space, proposal or Proposal(), summands, self.log_offset is not None)

    def check(self, draws: int) -> Check:
        """Return how to look for unseen jumps in the model, for a run of at least so many `draws`."""
        return Check(self.key_data, self.space.dim, self.width, draws, is_delicate=self.has_callback)

    def is_valid(self, proposal: Proposal | None = None) -> Array | np.bool_:
        """Whether the parameters of the inputs, and of a bound proposal, are possible."""
        owners = self.space, proposal
        has_distributions = any(map(is_distribution, jax.tree.leaves(owners, is_leaf=is_distribution)))
        if not has_distributions or is_traced((self.key_data, owners)):
            return _are_valid(*owners)
        return np.asarray(_compiled_are_valid(*owners))  # distributions check in JAX, best as one program


def _are_valid(space: InputSpace, proposal: Proposal | None) -> Array | np.bool_:
    space, proposal = stop_gradient((space, proposal))
    return space.is_valid() & (proposal is None or proposal._is_valid())


_compiled_are_valid = compiled(_are_valid, options=FAST_TO_COMPILE)


def each_point(function: Callable[[Any], Any], points: Any) -> Any:
    """`function` at each point. The points lie along the last axis of every input and output."""
    return jax.vmap(function, in_axes=-1, out_axes=-1)(points)
