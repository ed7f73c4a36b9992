"""Which of a function's possible jumps matter: those that are random, that move, and that reach an output."""

import dataclasses
import functools
from collections.abc import Iterable, Sequence

from jax.extend.core import Var

from jaxvr.tracing.decisions import Decision, DrawnCount, Held
from jaxvr.tracing.findings import Finding, Unread, findings_in
from jaxvr.tracing.flow import Flow, Link, Node
from jaxvr.tracing.origins import is_adjoint
from jaxvr.tracing.reading import (
    COMPOSITE,
    CUSTOM_DERIVATIVES,
    Equation,
    Jaxpr,
    called,
    described,
    equations,
    nested_in,
    primitive_names,
)
from jaxvr.tracing.rewriting import (
    OPENED_ADJOINT,
    rewritten,
    with_adjoints_opened,
    with_composites_expanded,
    with_holds_released,
    with_zeros_sliding,
)

Decisions = dict[int, Decision]  # by the id of the equation


@dataclasses.dataclass
class Roles:
    """The parts that the equations of a function of a point and some parameters play."""

    jaxpr: Jaxpr
    has_while_loop: bool  # that a derivative must pass, which reverse mode cannot
    has_reverse_rule: bool  # likewise a `custom_vjp`, which forward mode cannot pass
    has_opened_adjoint: bool = False  # a solver's adjoint has been replaced by its loop
    holds_the_point: bool = False  # some `stop_gradient` hides how a margin slides with the point
    has_checked_rule: bool = False  # among the checked operations is a custom derivative
    crossable: Decisions = dataclasses.field(default_factory=dict)  # their margins slide with the point
    moving: Decisions = dataclasses.field(default_factory=dict)  # theirs are random, and move
    counts: Decisions = dataclasses.field(default_factory=dict)  # a simulator's, whose chances move
    varying: Decisions = dataclasses.field(default_factory=dict)  # all that are random or that move
    checked: list[str] = dataclasses.field(default_factory=list)  # unread operations that move, in words
    refused: list[str] = dataclasses.field(default_factory=list)

    @property
    def jumping(self) -> Decisions:
        """The decisions that a line can cross, and that the parameters move."""
        return {place: decision for place, decision in self.moving.items() if place in self.crossable}


def roles_in(jaxpr: Jaxpr, parameters: Sequence[int], point_moves: bool) -> Roles:
    """Read a jaxpr whose first argument is the point. `parameters` are the places of those that move."""
    jaxpr = rewritten(rewritten(jaxpr, with_composites_expanded), equations=with_zeros_sliding)
    reader = _Reader(jaxpr, parameters, point_moves)
    if idle := reader.idle_holds():
        jaxpr = rewritten(jaxpr, functools.partial(with_holds_released, idle))
        reader = _Reader(jaxpr, parameters, point_moves)
    roles = reader.roles()
    if not any(is_adjoint(step) for step, _ in equations(jaxpr)):
        return roles
    reader = _Reader(rewritten(jaxpr, with_adjoints_opened), parameters, point_moves)
    if roles.has_while_loop or reader.has_jump_in_an_adjoint():
        return dataclasses.replace(reader.roles(), has_opened_adjoint=True)
    return roles


class _Reader:
    def __init__(self, jaxpr: Jaxpr, parameters: Sequence[int], point_moves: bool) -> None:
        self._jaxpr = jaxpr
        flow = Flow(jaxpr)
        self._flow = flow
        point = flow.arguments[0]
        sources = [flow.arguments[place] for place in parameters] + [point] * point_moves
        self._moved = flow.after(sources, Link.SMOOTH)
        self._changed = flow.after(sources, Link.HELD)
        self._slid = flow.after([point], Link.SMOOTH)
        self._random = flow.after([point], Link.HELD)
        self._live = flow.before(flow.outputs, Link.DISCRETE)
        self._smoothly_live = flow.before(flow.outputs, Link.SMOOTH)
        self._findings = self._needed(list(findings_in(jaxpr)))

    def roles(self) -> Roles:
        roles = Roles(self._jaxpr, self._passes("while"), self._passes("custom_vjp_call"))
        for finding in self._findings:
            self._assign(finding, roles)
        holds = self._holds_of_the_point(self._findings)
        hidden = self._flow.after((self._flow.results(hold)[0] for hold in holds), Link.SMOOTH)
        roles.holds_the_point = any(
            self._reads(decision.equation, hidden) for decision in roles.jumping.values()
        )
        if roles.jumping and "new_ref" in primitive_names(self._jaxpr):
            roles.refused.append("new_ref")
        if roles.jumping and roles.has_while_loop and roles.has_reverse_rule:
            roles.refused.append("a custom_vjp beside a while_loop")
        return roles

    def idle_holds(self) -> set[Var]:
        """Return the results of the user's `stop_gradient`s that only hide the draw from a line."""
        flow = self._flow
        holds = self._holds_of_the_point(found for found in self._findings if not found.only_steers)
        unread = (found.equation for found in self._findings if isinstance(found.decision, Unread))
        # An unread operation may have no derivative, as a callback has none.
        shielded = flow.before((node for step in unread for node in flow.operands(step)), Link.SMOOTH)
        needed = (
            hold for hold in holds if self._reads(hold, self._changed) or flow.results(hold)[0] in shielded
        )
        # The copies of one body share their variables.
        return {hold.outvars[0] for hold in holds} - {hold.outvars[0] for hold in needed}

    def _holds_of_the_point(self, findings: Iterable[Finding]) -> list[Equation]:
        holds = (found.equation for found in findings if isinstance(found.decision, Held))
        return [hold for hold in holds if self._reads(hold, self._slid)]

    def has_jump_in_an_adjoint(self) -> bool:
        calls = (step for step, _ in equations(self._jaxpr) if called(step) == OPENED_ADJOINT)
        inside = {id(step) for call in calls for step, _ in equations(nested_in(call)[0])}
        return any(id(finding.equation) in inside and self._matters(finding) for finding in self._findings)

    def _needed(self, findings: list[Finding]) -> list[Finding]:
        """Leave out the choice of a solver's steps, unless it must be followed past a jump of the model's."""
        active = {id(found.solver) for found in findings if not found.only_steers and self._matters(found)}
        return [found for found in findings if not found.only_steers or id(found.solver) in active]

    def _matters(self, finding: Finding) -> bool:
        if isinstance(finding.decision, Held) or not self._is_live(finding):
            return False
        equation = finding.equation
        if isinstance(finding.decision, Unread):
            return self._reads(equation, self._random) and self._reads(equation, self._moved)
        is_random = self._reads(equation, self._random)
        return is_random and self._reads(equation, self._slid, self._moved)

    def _assign(self, finding: Finding, roles: Roles) -> None:
        equation = finding.equation
        decision = finding.decision
        if isinstance(decision, Unread):
            if self._matters(finding):
                (roles.checked if decision is Unread.CHECKED else roles.refused).append(described(equation))
                roles.has_checked_rule |= equation.primitive.name in (*CUSTOM_DERIVATIVES, COMPOSITE)
            return
        is_moved = self._reads(equation, self._moved)
        is_users_hold = isinstance(decision, Held) and not finding.only_steers
        if is_moved or (self._reads(equation, self._random) and not is_users_hold):
            roles.varying[id(equation)] = decision
        if not self._matters(finding):
            return
        if self._reads(equation, self._slid) or isinstance(decision, DrawnCount):
            roles.crossable[id(equation)] = decision
        if is_moved:
            (roles.counts if isinstance(decision, DrawnCount) else roles.moving)[id(equation)] = decision

    def _is_live(self, finding: Finding) -> bool:
        results = self._flow.results(finding.equation)
        live = self._smoothly_live if finding.may_select else self._live
        return any(results[place] in live for place in finding.jumping_results)

    def _reads(self, equation: Equation, *groups: set[Node]) -> bool:
        operands = self._flow.operands(equation)
        return any(not nodes.isdisjoint(operands) for nodes in groups)

    def _passes(self, name: str) -> bool:
        """Return whether a derivative reaches a primitive of this name."""
        steps = (step for step, _ in equations(self._jaxpr) if step.primitive.name == name)
        return any(self._flow.has(step) and self._reads(step, self._slid, self._moved) for step in steps)
