"""What is being estimated: inputs, model and controls, checked and traced."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxvr._support.arrays import float_dtype
from jaxvr._support.checks import check_key, check_mesh, describe
from jaxvr._support.pytree import is_traced, pytree, static
from jaxvr._support.threefry import raw_words
from jaxvr.controls import ControlCorrection, Controls
from jaxvr.engine.model import Model, trace_model
from jaxvr.inputs import InputSpace, as_space


@pytree
class Problem:
    words: Array  # the key
    space: InputSpace
    model: Model
    controls: Model | None
    platform: str = static()

    @staticmethod
    def of(
        key: Array,
        f: Callable[..., Any],
        inputs: Any,
        args: Any,
        controls: Controls | None = None,
        mesh: Any = None,
        name: str = "f",
        trusted_from: int | None = None,
    ) -> "Problem":
        words, space = raw_words(check_key(key)), as_space(inputs)
        if controls is not None and not isinstance(controls, Controls):
            raise TypeError(
                f"controls must be jaxvr.Controls(fn, mean), not {describe(controls)}. For several, let fn "
                "return an array or a pytree."
            )
        check_mesh(mesh)
        model = trace_model(name, f, space, args, trusted_from)
        control_model = None if controls is None else trace_model("controls.fn", controls.fn, space, args)
        return Problem(words, space, model, control_model, _platform(words, mesh))

    @property
    def models(self) -> list[Model]:
        return [self.model] if self.controls is None else [self.model, self.controls]

    @property
    def control_count(self) -> int:
        return 0 if self.controls is None else self.controls.outputs.size

    def values(self, x: Any) -> Array:
        """The outputs, then the controls, at one draw."""
        return jnp.concatenate([model(x, self.platform == "cpu") for model in self.models])

    def values_at_normal(self, z: Array) -> Array:
        return self.values(self.space.from_normal(z))

    def correction(self, controls: Controls | None) -> ControlCorrection | None:
        """The controls' means and coefficients, flattened to match their rows in `values`."""
        if controls is None or self.controls is None:
            return None
        layout, count = self.controls.outputs, self.control_count
        like_controls = InputSpace((), layout.shapes, layout.structure)
        mean = like_controls.flatten("controls.mean", controls.mean, "the output of controls.fn has")
        coefficients = controls.coefficients
        if coefficients is not None:
            leaves, outputs = jax.tree.leaves(coefficients), self.model.outputs
            if [jnp.shape(leaf) for leaf in leaves] == [(*shape, count) for shape in outputs.shapes]:
                rows = [jnp.reshape(leaf, (-1, count)) for leaf in leaves]
                coefficients = jnp.concatenate(rows).astype(float_dtype())
            else:
                shared = like_controls.flatten(
                    "controls.coefficients", coefficients, "the output of controls.fn has"
                )
                coefficients = jnp.broadcast_to(shared, (outputs.size, count))
        return ControlCorrection(mean, coefficients, controls.method)


def _platform(words: Array, mesh: Any) -> str:
    """The back end that JAX will pick."""
    if mesh is not None:
        return mesh.devices.flat[0].platform
    if not is_traced(words) and getattr(words, "committed", False):
        return next(iter(words.devices())).platform
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.default_backend() if device is None else getattr(device, "platform", device)
