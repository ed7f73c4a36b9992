"""Whose code made an equation, and whether its comparisons can make a jump.

jaxvr marks its own formulas with `jax.named_scope`, which JAX keeps on each equation through every
transformation. The innermost mark holds. Code with no mark counts as the user's, so a missing mark costs a
needless search for jumps, and never hides one.
"""

import contextlib
import enum
import re
from collections.abc import Iterator

import jax

from jaxvr.tracing.reading import Equation, Jaxpr, nested_in


class Mark(enum.StrEnum):
    """The value is the name of the scope."""

    CONTINUOUS = "jaxvr_continuous"
    MAY_KINK = "jaxvr_may_kink"
    MAY_JUMP = "jaxvr_may_jump"
    USERS = "jaxvr_users_code"


_ANY_MARK = re.compile("|".join(Mark))


@contextlib.contextmanager
def continuous() -> Iterator[None]:
    """Mark library code that compares numbers only to join the pieces of a smooth formula."""
    with jax.named_scope(Mark.CONTINUOUS.value):
        yield


@contextlib.contextmanager
def may_kink() -> Iterator[None]:
    """Mark library code that is continuous, but whose derivative jumps."""
    with jax.named_scope(Mark.MAY_KINK.value):
        yield


@contextlib.contextmanager
def may_jump() -> Iterator[None]:
    """Mark library code whose comparisons make true jumps."""
    with jax.named_scope(Mark.MAY_JUMP.value):
        yield


@contextlib.contextmanager
def users_code() -> Iterator[None]:
    """Mark a call from library code to the user's, which must not inherit the library's mark."""
    with jax.named_scope(Mark.USERS.value):
        yield


def mark_of(equation: Equation, around: Mark = Mark.USERS) -> Mark:
    """Return the equation's innermost mark, or else the one `around` the jaxpr that holds it."""
    found = _ANY_MARK.findall(str(equation.source_info.name_stack))
    return Mark(found[-1]) if found else around


def users_equations(jaxpr: Jaxpr, around: Mark = Mark.USERS) -> Iterator[Equation]:
    """Yield the equations, at any depth, that jaxvr has not marked as its own."""
    for equation in jaxpr.eqns:
        mark = mark_of(equation, around)
        if mark is Mark.USERS:
            yield equation
        for body in nested_in(equation):
            yield from users_equations(body, mark)
