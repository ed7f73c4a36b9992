"""The `controls` argument."""

from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import Any

import jax
import numpy as np

from jaxvr._support.arrays import namespace
from jaxvr._support.checks import check_callable, check_count
from jaxvr._support.pytree import pytree, static
from jaxvr.controls.correction import ControlCorrection, check_method
from jaxvr.inputs import InputSpace, as_coordinates
from jaxvr.moments.outputs import Outputs


@pytree
class Controls:
    """Control variates: `fn(x, *args)` returns a number, an array or a pytree whose mean is `mean`.

    The estimate is mean(f) − β·(mean(fn) − mean), and its variance falls by the factor 1 − R². `method` is

    - `"regression"`: β by least squares on the run's own units, with a bias of order 1/n. With `pilot`
      further calls to fit β, or with `coefficients` given, there is no bias.
    - `"entropy"`: positive weights, as even as can be, that give the controls their means.
    - `"ratio"` or `"product"`: mean(f) divided or multiplied by mean(fn) / mean.

    `mean` is shaped like the output of `fn`. `coefficients` is shaped like a result's
    `diagnostics.controls.coefficients`, or like `mean` if every output shares them.

    The interval includes the error of a fitted β. With Sobol points, β is fitted to the scrambles' means, so
    it cancels the error that those points leave. `estimate` stores no draws, so its entropy weights apply to
    batches of them.
    """

    fn: Callable[..., Any] = static()
    mean: Any
    _: KW_ONLY
    method: str = static(default="regression")
    pilot: int = static(default=0)
    coefficients: Any = None

    def __post_init__(self) -> None:
        check_callable("fn", self.fn)
        pilot = check_count("pilot", self.pilot, least=0)
        check_method(self.method, self.coefficients)
        if pilot and (self.method != "regression" or self.coefficients is not None):
            raise ValueError(
                'pilot fits the coefficients, so it needs method="regression" and no coefficients.'
            )
        self.__dict__.update(pilot=pilot, mean=as_coordinates("mean", self.mean))
        if self.coefficients is not None:
            self.__dict__["coefficients"] = as_coordinates("coefficients", self.coefficients)

    def _flattened(self, own: Outputs, outputs: Outputs) -> ControlCorrection:
        """`own` are the outputs of `fn`, and `outputs` those of the model."""
        like = InputSpace((), own.shapes, own.structure)
        flat = lambda name, value: like.flatten(f"controls.{name}", value, "the output of controls.fn has")
        mean, coefficients = flat("mean", self.mean), self.coefficients
        if coefficients is not None:
            xp, leaves = namespace(coefficients), jax.tree.leaves(coefficients)
            if [np.shape(leaf) for leaf in leaves] == [(*shape, own.size) for shape in outputs.shapes]:
                coefficients = xp.concatenate([xp.reshape(leaf, (-1, own.size)) for leaf in leaves]).astype(
                    float
                )
            else:
                coefficients = xp.broadcast_to(flat("coefficients", coefficients), (outputs.size, own.size))
        return ControlCorrection(mean, coefficients, self.method)
