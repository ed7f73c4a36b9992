"""What is being estimated: inputs, model and controls, checked and traced."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxvr._support.arrays import Array, namespace, rounded, stop_gradient
from jaxvr._support.checks import check_key, check_mesh, describe
from jaxvr._support.pytree import is_traced, pytree, replace, static
from jaxvr._support.threefry import key_data_of
from jaxvr.controls import ControlCorrection, Controls
from jaxvr.dist.foreign import is_distribution
from jaxvr.engine.external import NOT_TRACEABLE
from jaxvr.engine.hosted import Source, call_order, draw_size
from jaxvr.engine.model import Model, models_of
from jaxvr.inputs import InputSpace, as_space
from jaxvr.moments.chunks import Chunk
from jaxvr.proposals import Proposal
from jaxvr.tracing import compiled
from jaxvr.tracing.compiling import FAST_TO_COMPILE

WORK_OF_A_NUMBER = 10  # rough operations to draw an input, or to tally an output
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
        platform = _platform((key_data, space, models[0]), mesh)
        return Problem(
            key_data, space, models[0], None, platform, may_be_coarse=space.may_be_coarse()
        ), models

    @property
    def models(self) -> list[Model]:
        return [self.model] if self.controls is None else [self.model, self.controls]

    @property
    def is_hosted(self) -> bool:
        return any(model.host for model in self.models)

    @property
    def rows(self) -> int:
        """Of `values`, in which a hosted model's place holds its draw."""
        returned = (model.program.returns for model in self.models)
        return sum(leaf.size for leaf in jax.tree.leaves(list(returned)))

    def within(self, reach: Array) -> "Problem":
        """With its normals clipped, where what lies beyond cannot matter."""
        return replace(self, space=replace(self.space, reach=rounded(reach)))

    def sent(self) -> "Problem":
        """Without what only the host can hold."""
        controls = self.controls and replace(self.controls, host=None)
        return replace(self, model=replace(self.model, host=None), controls=controls)

    def completed(self, values: np.ndarray) -> np.ndarray:
        """`values` at some points, with each hosted model called on its rows."""
        size = draw_size(self.space) if self.model.host else self.model.outputs.size
        parts = zip(self.models, np.split(values, [size]), strict=False)
        return np.vstack([model.host.values(rows) if model.host else rows for model, rows in parts])

    def exponentiated(self, chunk: Chunk) -> Chunk:
        """If the model returns a log. It meets its weight as one, since either alone may underflow."""
        if self.log_offset is None:
            return chunk
        values = namespace(chunk.values).exp(chunk.values - self.log_offset + chunk.log_weights)
        return chunk._replace(values=values, log_weights=None, nudges=None)

    def completed_chunk(self, chunk: Chunk) -> Chunk:
        """No model is called for padding."""
        places = call_order(chunk)
        values = np.zeros((self.model.outputs.size + self.control_count, chunk.values.shape[1]))
        values[:, places] = self.completed(chunk.values[:, places])
        nudges = None if chunk.nudges is None else abs(values) * chunk.nudges.any(axis=0)
        return chunk._replace(values=values, nudges=nudges)

    @property
    def control_count(self) -> int:
        return 0 if self.controls is None else self.controls.outputs.size

    @property
    def width(self) -> int:
        """The most numbers in one value of one draw."""
        return max(self.space.dim, *(model.program.footprint[0] for model in self.models))

    @property
    def work(self) -> int:
        """Roughly, the operations in one call, with those of drawing its inputs."""
        return WORK_OF_A_NUMBER * self.space.dim + sum(model.program.footprint[1] for model in self.models)

    @property
    def has_callback(self) -> bool:
        return any(model.has_callback for model in self.models)

    @property
    def has_unknown_work(self) -> bool:
        return self.has_callback or any("while" in model.program.primitives for model in self.models)

    @property
    def most_work(self) -> int:
        """`work`, with room for what it cannot count: a distribution's quantile, a loop or a callback."""
        is_counted = not self.has_unknown_work and all(dist is None for dist in self.space.dists)
        return self.work * (1 if is_counted else _UNDERCOUNT)

    def values(self, x: Any) -> tuple[Array, Array | None]:
        """The outputs, then the controls, at one draw; and whether either read past the end of an array."""
        values, overran = zip(
            *(model.checked(x, self.platform == "cpu") for model in self.models), strict=True
        )
        marks = jax.tree.leaves(overran)
        return jnp.concatenate(values), jnp.stack(marks).any() if marks else None

    def is_valid(self, proposal: Proposal | None = None) -> Array:
        """Whether the parameters of the inputs, and of a bound proposal, are possible."""
        has_dists = lambda tree: any(map(is_distribution, jax.tree.leaves(tree, is_leaf=is_distribution)))
        if is_traced(self.key_data) or not has_dists((self.space, proposal)):
            return _are_valid(self.space, proposal)
        return np.asarray(_compiled_are_valid(self.space, proposal))

    def correction(self, controls: Controls | None) -> ControlCorrection | None:
        """The controls' means and coefficients, flattened to match their rows in `values`."""
        if controls is None or self.controls is None:
            return None
        layout, count = self.controls.outputs, self.control_count
        like_controls = InputSpace((), layout.shapes, layout.structure)
        mean = like_controls.flatten("controls.mean", controls.mean, "the output of controls.fn has")
        coefficients = controls.coefficients
        if coefficients is not None:
            xp, leaves, outputs = namespace(coefficients), jax.tree.leaves(coefficients), self.model.outputs
            if [np.shape(leaf) for leaf in leaves] == [(*shape, count) for shape in outputs.shapes]:
                rows = [xp.reshape(leaf, (-1, count)) for leaf in leaves]
                coefficients = xp.concatenate(rows).astype(float)
            else:
                shared = like_controls.flatten(
                    "controls.coefficients", coefficients, "the output of controls.fn has"
                )
                coefficients = xp.broadcast_to(shared, (outputs.size, count))
        return ControlCorrection(mean, coefficients, controls.method)


def each_point(function: Callable[[Any], Any], points: Any) -> Any:
    """`function` at each point. The points lie along the last axis of every input and output."""
    return jax.vmap(function, in_axes=-1, out_axes=-1)(points)


def _are_valid(space: InputSpace, proposal: Proposal | None) -> Array:
    return stop_gradient(space).is_valid() & (proposal is None or proposal._is_valid())


_compiled_are_valid = compiled(_are_valid, options=FAST_TO_COMPILE)


def _platform(arguments: Any, mesh: Any) -> str:
    """The back end that JAX will pick."""
    if mesh is not None:
        return mesh.devices.flat[0].platform
    for leaf in jax.tree.leaves(arguments):
        if not isinstance(leaf, jax.core.Tracer) and getattr(leaf, "committed", False):
            return next(iter(leaf.devices())).platform
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.default_backend() if device is None else getattr(device, "platform", device)
