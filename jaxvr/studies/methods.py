"""The ways to name a method in `compare`, each turned into a run that can be timed."""

import dataclasses
import inspect
import time
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import jax

from jaxvr._support.checks import check_callable, describe
from jaxvr.controls import Controls
from jaxvr.engine.estimate import estimate
from jaxvr.proposals import Proposal
from jaxvr.results import Estimate, Plan, StatusWarning
from jaxvr.samplers import Antithetic, Sampler

_SLOTS = {Sampler: "sampler", Proposal: "proposal", Controls: "controls", Plan: "plan"}
_POSITIONAL = ("key", "f", "inputs", "n")
_MOST_TIMINGS, _ENOUGH_SECONDS = 5, 0.1


@dataclasses.dataclass(frozen=True)
class Method:
    name: str
    estimator: Callable[..., Any]
    arguments: dict[str, Any]
    has_own_model: bool

    @staticmethod
    def of(name: Any, method: Any, shared: dict[str, Any]) -> "Method":
        """`shared` holds the arguments of `estimate` that apply unless the method gives its own."""
        if not isinstance(name, str):
            raise TypeError(f"The names in methods must be strings, not {describe(name)}.")
        own = _keywords(f"methods[{name!r}]", method)
        estimator = own.pop("estimator", estimate)
        check_callable(f"methods[{name!r}]['estimator']", estimator)
        known = inspect.signature(estimate).parameters
        if estimator is estimate and (unknown := [word for word in own if word not in known]):
            raise TypeError(f"methods[{name!r}] has {unknown[0]!r}, which is not an argument of estimate.")
        return Method(name, estimator, shared | own, bool(own.keys() & {"f", "inputs", "args"}))

    @property
    def is_paired(self) -> bool:
        return isinstance(self.arguments.get("sampler"), Antithetic)

    def timed(self) -> tuple[Estimate, float]:
        """The result, and the seconds of the fastest run after the one that compiles."""
        result = self._run()
        seconds: list[float] = []
        while len(seconds) < _MOST_TIMINGS and sum(seconds) < _ENOUGH_SECONDS:
            start = time.perf_counter()
            self._run()
            seconds.append(time.perf_counter() - start)
        return result, min(seconds)

    def _run(self) -> Estimate:
        keywords = dict(self.arguments)
        positional = [keywords.pop(word) for word in _POSITIONAL]
        try:
            with warnings.catch_warnings(action="ignore", category=StatusWarning):  # the comparison warns
                result = self.estimator(*positional, **keywords)
        except (TypeError, ValueError) as error:
            error.add_note(f"This happened in methods[{self.name!r}].")
            raise
        if not isinstance(result, Estimate):
            raise TypeError(f"methods[{self.name!r}] must return an Estimate, not {describe(result)}.")
        return jax.block_until_ready(result)


def _keywords(name: str, method: Any) -> dict[str, Any]:
    if isinstance(method, Mapping):
        return dict(method)
    for kind, slot in _SLOTS.items():
        if isinstance(method, kind):
            return {slot: method}
    if isinstance(method, type):
        raise TypeError(f"{name} is the class {method.__name__}. Pass an instance: {method.__name__}(...).")
    if callable(method):
        return {"estimator": method}
    hint = " Pass its .proposal." if hasattr(method, "proposal") else ""
    raise TypeError(
        f"{name} must be a sampler, a proposal, Controls, a dict of estimate's keywords or a function such "
        f"as auto_estimate, not {describe(method)}.{hint}"
    )
