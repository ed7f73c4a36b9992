"""Expectations under a density that is known up to a constant."""

from collections.abc import Callable
from typing import Any

from jaxvr._support.checks import check_callable
from jaxvr._support.pytree import pytree, static
from jaxvr.proposals.base import Proposal


@pytree
class SelfNormalized(Proposal):
    """Estimate the mean under the density ∝ exp(log_density(x, *args)), from draws of `inputs`.

    The estimate is Σ w·f / Σ w, with w the ratio of that density to the inputs'. Its bias is of order 1/n,
    and its error is by the delta method. `inputs` should be wider than the target, and must cover its
    support. `log_density` is summed if it returns an array, and may be −∞.
    """

    log_density: Callable[..., Any] = static()

    def __post_init__(self) -> None:
        check_callable("log_density", self.log_density)
