"""The graph of a jaxpr's values, through its calls, branches and loops: what can reach what, and how."""

import collections
import enum
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Literal

from jaxvr.tracing.reading import CALLS, Equation, Jaxpr, nested_in, opened, scan_layout

Node = Hashable
_FLAT = ("sign", "floor", "ceil", "round", "bitcast_convert_type")  # their derivative is zero
_MEMORY = "every Ref"


class Link(enum.IntEnum):
    """How one value depends on another. Each kind allows less than the next."""

    HELD = 0  # through `stop_gradient`
    DISCRETE = 1
    SMOOTH = 2  # a derivative passes


class Flow:
    """A body that occurs twice is one part of the graph, unless the jaxpr is a copy from `rewritten`."""

    def __init__(self, jaxpr: Jaxpr) -> None:
        self._after: dict[Node, list[tuple[Node, Link]]] = collections.defaultdict(list)
        self._before: dict[Node, list[tuple[Node, Link]]] = collections.defaultdict(list)
        self._owners: dict[int, Jaxpr] = {}
        self.arguments, self.outputs = self._add(opened(jaxpr))
        self.constants = _nodes(opened(jaxpr), opened(jaxpr).constvars)

    def has(self, equation: Equation) -> bool:
        """False within a custom derivative, or any other operation that is not entered."""
        return id(equation) in self._owners

    def operands(self, equation: Equation) -> list[Node]:
        return _nodes(self._owners[id(equation)], equation.invars)

    def results(self, equation: Equation) -> list[Node]:
        return _nodes(self._owners[id(equation)], equation.outvars)

    def after(self, sources: Iterable[Node], least: Link) -> set[Node]:
        """What the sources reach by links of at least this kind, with themselves."""
        return _reached(self._after, sources, least)

    def before(self, ends: Iterable[Node], least: Link) -> set[Node]:
        return _reached(self._before, ends, least)

    def _link(self, source: Node, end: Node, link: Link) -> None:
        if source is not None:
            self._after[source].append((end, link))
            self._before[end].append((source, link))

    def _pass_on(self, sources: Sequence[Node], ends: Sequence[Node]) -> None:
        for source, end in zip(sources, ends, strict=False):
            self._link(source, end, Link.SMOOTH)

    def _add(self, jaxpr: Jaxpr) -> tuple[list[Node], list[Node]]:
        for equation in jaxpr.eqns:
            self._owners[id(equation)] = jaxpr
            self._add_equation(equation, self.operands(equation), self.results(equation))
        return _nodes(jaxpr, jaxpr.invars), _nodes(jaxpr, jaxpr.outvars)

    def _add_equation(self, equation: Equation, operands: list[Node], results: list[Node]) -> None:
        name, params = equation.primitive.name, equation.params
        test: Node = None
        if name in (*CALLS, "cond"):
            test, given = (operands[0], operands[1:]) if name == "cond" else (None, operands)
            for arguments, outputs in (self._add(opened(body)) for body in nested_in(equation)):
                self._pass_on(given, arguments)
                self._pass_on(outputs, results)
        elif name == "scan":
            (first, count), (arguments, outputs) = scan_layout(equation), self._add(opened(params["jaxpr"]))
            self._pass_on(operands, arguments)
            self._pass_on(outputs[:count], arguments[first:])
            self._pass_on(outputs, results)
        elif name == "while":
            split, first = params["cond_nconsts"], params["body_nconsts"]
            arguments, outputs = self._add(opened(params["body_jaxpr"]))
            tested, (test,) = self._add(opened(params["cond_jaxpr"]))
            self._pass_on(operands[split:], arguments)
            self._pass_on(outputs, arguments[first:])
            self._pass_on([*operands[:split], *arguments[first:]], tested)
            self._pass_on(arguments[first:], results)
        else:
            self._add_operation(equation, operands, results)
        for result in results:
            self._link(test, result, Link.DISCRETE)

    def _add_operation(self, equation: Equation, operands: list[Node], results: list[Node]) -> None:
        name = equation.primitive.name
        most = Link.HELD if name == "stop_gradient" else Link.DISCRETE if name in _FLAT else Link.SMOOTH
        sources = [(node, _link_of(atom)) for node, atom in zip(operands, equation.invars, strict=True)]
        ends = [(node, _link_of(atom)) for node, atom in zip(results, equation.outvars, strict=True)]
        if any(isinstance(atom.aval, jax.ref.AbstractRef) for atom in (*equation.invars, *equation.outvars)):
            sources, ends = [*sources, (_MEMORY, Link.SMOOTH)], [*ends, (_MEMORY, Link.SMOOTH)]
        for node, link in sources:
            self._link(node, id(equation), min(link, most))
        for node, link in ends:
            self._link(id(equation), node, link)


def _nodes(owner: Jaxpr, atoms: Sequence[Any]) -> list[Node]:
    return [None if isinstance(atom, Literal) else (id(owner), atom) for atom in atoms]


def _link_of(atom: Any) -> Link:
    return Link.SMOOTH if is_inexact(atom) else Link.DISCRETE


def is_inexact(atom: Any) -> bool:
    return hasattr(atom.aval, "dtype") and jnp.issubdtype(atom.aval.dtype, jnp.inexact)


def _reached(edges: dict[Node, list[tuple[Node, Link]]], starts: Iterable[Node], least: Link) -> set[Node]:
    found = set(starts) - {None}
    waiting = list(found)
    while waiting:
        for node, link in edges.get(waiting.pop(), ()):
            if link >= least and node not in found:
                found.add(node)
                waiting.append(node)
    return found


def has_derivative(function: Any, argument: Any) -> bool:
    """Whether a derivative can pass from a pytree to any of `function(argument)`."""
    flow = Flow(jax.make_jaxpr(function)(argument))
    return not flow.after(flow.arguments, Link.SMOOTH).isdisjoint(flow.outputs)
