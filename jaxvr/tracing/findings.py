"""Reading a jaxpr for all that is not known to be continuous.

Each equation is known to be continuous, or is a known decision, or is unread. So an operation that JAX adds
tomorrow is never taken for continuous.
"""

import enum
from collections.abc import Iterator
from typing import NamedTuple

from jaxvr.tracing import operations, origins
from jaxvr.tracing.decisions import Decision, DrawnCount, Held, Quantile, decision_of
from jaxvr.tracing.flow import is_inexact
from jaxvr.tracing.marks import Mark, mark_of
from jaxvr.tracing.origins import JaxFunction, JaxModules
from jaxvr.tracing.reading import CALLS, CUSTOM_DERIVATIVES, Equation, Jaxpr, nested_in, opened

_ENTERED = (*CALLS, "cond", "scan", "while")


class Unread(enum.Enum):
    """What is done about an operation that may jump, but has no margin that jaxvr can read."""

    CHECKED = enum.auto()  # it makes real numbers, which are often continuous, so the model's values decide
    REFUSED = enum.auto()  # it makes a discrete choice


class Finding(NamedTuple):
    """An equation at which a function may jump."""

    equation: Equation
    decision: Decision | Unread
    solver: Equation | None = None  # the call of a differential equation's solver that holds it
    only_steers: bool = False  # it is the solver's own, and changes the solution only within its tolerance
    may_select: bool = False  # it may choose the pieces of a smooth formula, and jumps only as a factor

    @property
    def jumping_results(self) -> list[int]:
        """The places of the results that may jump."""
        continuous = operations.continuous_results(self.equation)
        if any(map(JaxFunction.SLOGDET.has_body, nested_in(self.equation))):
            continuous = (1,)
        if origins.is_signed_logsumexp(self.equation):
            continuous = (0,)
        return [place for place in range(len(self.equation.outvars)) if place not in continuous]


def findings_in(jaxpr: Jaxpr) -> Iterator[Finding]:
    """Yield each equation that may make a function jump, at any depth."""
    return _search(opened(jaxpr), _Context())


class _Context(NamedTuple):
    """What the calls, branches and loops around an equation say about it."""

    mark: Mark = Mark.USERS
    is_derivative: bool = False
    # The outermost call of a function that JAX traced only once. Its traceback says who uses that here.
    shared_call: Equation | None = None
    solver: Equation | None = None

    def at(self, equation: Equation) -> "_Context":
        """Return the context with the equation's own scopes added."""
        is_derivative = self.is_derivative or "jvp(" in str(equation.source_info.name_stack)
        return self._replace(mark=mark_of(equation, self.mark), is_derivative=is_derivative)

    def within(self, equation: Equation) -> "_Context":
        """Return the context of the equation's bodies."""
        if self.shared_call is None and origins.calls_into(JaxModules.SHARED, equation):
            return self._replace(shared_call=equation)
        if self.solver is None and origins.calls_a_solver(equation):
            return self._replace(solver=equation)
        return self

    def only_steers(self, equation: Equation) -> bool:
        return self.solver is not None and origins.is_solvers_own(self.shared_call or equation)

    @property
    def is_marked_continuous(self) -> bool:
        return self.mark is Mark.CONTINUOUS or (self.mark is Mark.MAY_KINK and not self.is_derivative)

    @property
    def continuous_modules(self) -> list[JaxModules]:
        smooth = [JaxModules.SMOOTH, JaxModules.FACTORS]
        return smooth if self.is_derivative else [*smooth, JaxModules.KINKED]


def _search(jaxpr: Jaxpr, around: _Context) -> Iterator[Finding]:
    """Yield the findings of a jaxpr and of its bodies, but for those of continuous formulas."""
    for equation in jaxpr.eqns:
        context = around.at(equation)
        decision = decision_of(equation)
        if isinstance(decision, Quantile | DrawnCount):  # differentiated, the call has other operands
            yield Finding(equation, Unread.REFUSED if context.is_derivative else decision, context.solver)
        elif decision is not None:
            if not _only_joins_pieces(equation, context):
                yield Finding(equation, decision, context.solver, context.only_steers(equation))
            elif equation.primitive.name == "sign" and not context.is_marked_continuous:
                yield Finding(equation, decision, context.solver, may_select=True)
        elif equation.primitive.name in _ENTERED:
            yield from _search_bodies(equation, context)
        elif _may_jump(equation, context):
            is_real = any(map(is_inexact, equation.outvars)) or operations.has_complex_operand(equation)
            is_checked = is_real or equation.primitive.name in CUSTOM_DERIVATIVES
            yield Finding(equation, Unread.CHECKED if is_checked else Unread.REFUSED, context.solver)


def _search_bodies(equation: Equation, context: _Context) -> Iterator[Finding]:
    for body in nested_in(equation):
        if not origins.is_continuous_function(body, context.continuous_modules):
            yield from _search(opened(body), context.within(equation))


def _only_joins_pieces(equation: Equation, context: _Context) -> bool:
    """Return whether a decision belongs to a continuous formula of jaxvr's or of JAX's."""
    if context.is_marked_continuous:
        return True
    return origins.is_made_by_continuous_function(context.shared_call or equation, context.continuous_modules)


def _may_jump(equation: Equation, context: _Context) -> bool:
    """Return whether an operation that is no decision, and that is not entered, may make a jump."""
    name = equation.primitive.name
    if operations.is_continuous(equation) or not any(map(is_inexact, equation.invars)):
        return False
    if name == "custom_linear_solve":  # its solution is continuous if its matrix is, however it is found
        return _any_jump(_search(opened(equation.params["jaxprs"].matvec), context))
    if context.is_marked_continuous or origins.is_adjoint(equation):  # an adjoint is read once it is opened
        return False
    if origins.is_signed_logsumexp(equation):
        return True
    if name in CUSTOM_DERIVATIVES:
        return not _only_joins_pieces(equation, context) and _any_jump(_search_bodies(equation, context))
    if context.only_steers(equation) or origins.is_error_check(equation):
        return False
    return not origins.is_made_by_continuous_function(context.shared_call or equation, [JaxModules.SMOOTH])


def _any_jump(findings: Iterator[Finding]) -> bool:
    return any(not finding.only_steers and not isinstance(finding.decision, Held) for finding in findings)
