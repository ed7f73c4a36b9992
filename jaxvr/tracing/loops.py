"""How many steps of a simulator's random loop need coordinates, for a derivative to follow its jumps."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxvr._support.arrays import (
    Array,
)
from jaxvr.tracing.compiling import FAST_TO_COMPILE, compiled
from jaxvr.tracing.decisions import DrawnCount, Held
from jaxvr.tracing.findings import findings_in
from jaxvr.tracing.flow import Flow, Link
from jaxvr.tracing.keys import MOST_STEPS, KeyInterpreter
from jaxvr.tracing.programs import Program, Traced

GUESSED_REPEATS = 32  # of a `while_loop`, where no run can be made yet
_TIMED_RUNS = 1024


def makes_choices(functions: Sequence[Traced]) -> bool:
    """Return whether a simulator makes a choice that depends on real numbers other than its own draws."""
    return any(
        function.program.memo("chooses", functools.partial(_chooses, function.program))
        for function in functions
    )


def _chooses(program: Program) -> bool:
    flow = Flow(program.jaxpr)
    moved = flow.after([*flow.constants, *flow.arguments], Link.SMOOTH)
    decisions = (
        finding
        for finding in findings_in(program.jaxpr)
        if not finding.only_steers and not isinstance(finding.decision, DrawnCount | Held)
    )
    return any(not moved.isdisjoint(flow.operands(finding.equation)) for finding in decisions)


class _Timer(KeyInterpreter):
    """Its state is the most steps that a loop has taken."""

    def note_steps(self, steps: Array) -> None:
        self.state = jnp.maximum(self.state, steps.astype(np.int32))


def _longest_loop(functions: list[Traced], x_of: Any, args: Any) -> Array:
    def in_one_run(seed: Array) -> Array:
        timer = _Timer(lambda state, draw: (state, draw.own()), np.int32(0), True, least_steps=jnp.int32(1))
        for function in functions:
            timer.simulate(function, x_of(jax.random.key(seed)), args)
        return timer.state

    return lax.map(in_one_run, jnp.arange(_TIMED_RUNS)).max()


_compiled_longest_loop = compiled(_longest_loop, options=FAST_TO_COMPILE)


def steps_never_passed(functions: list[Traced], x_of: Any, args: Any) -> np.int32:
    """Return twice the longest loop of many runs, which a geometric tail passes once in millions.

    It is rounded up to half an octave, so that nearby arguments compile nothing new.
    """
    with jax.core.eval_context():
        longest = int(_compiled_longest_loop(functions, x_of, args))
    # A run that was cut off might have been far longer.
    steps = max((4 if longest >= MOST_STEPS else 2) * longest, GUESSED_REPEATS)
    return np.int32(2 ** (math.ceil(2 * math.log2(steps)) / 2))
