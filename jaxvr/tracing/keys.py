"""Running a simulator with each key tagged by its address, so that its draws can be replaced.

The keys themselves stay real, and differ from one run to the next. So whatever is not recognised, such as
another library's primitive, still gets the randomness that it would have had.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, NamedTuple

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Var

from jaxvr._support.arrays import Array
from jaxvr._support.threefry import wrapped
from jaxvr.tracing.addresses import children
from jaxvr.tracing.interpreter import Interpreter, Tagged, bind, leading, scopes_of, values_of
from jaxvr.tracing.marks import Mark, mark_of
from jaxvr.tracing.origins import JaxFunction, is_numerical_function
from jaxvr.tracing.programs import Traced
from jaxvr.tracing.reading import (
    CUSTOM_DERIVATIVES,
    Equation,
    Jaxpr,
    called,
    moved_operands,
    nested_in,
    opened,
    primitive_names,
    with_parts,
)

Kind = Literal["normal", "uniform", "gamma", "bits", "split", "other"]
"""The last two ask for no numbers: they tell that a key is split or folded, or used in an unknown way."""

# These too pass keys, or their words, on unchanged. The last two are Equinox's, which Diffrax uses.
_PASSING = ("random_wrap", "random_unwrap", "random_clone", "stop_gradient", "optimization_barrier")
_PASSING_OF_EQUINOX = ("nonbatchable", "select_if_vmap")
# How JAX turns bits into uniforms on [0, 1). The second is an option of jax 0.12.
_FROM_BITS_TO_UNIFORM = (
    ("random_bits", "shift_right_logical", "or", "bitcast_convert_type", "sub"),
    ("random_bits", "shift_right_logical", "convert_element_type", "mul"),
)
WHOLE_POISSON = "jaxvr_whole_poisson"  # the name of a draw that stays pseudo-random
_ROOT = 0x9E3779B9  # any word but 0
MOST_STEPS = 1024  # of any loop in a prolonged run, whose state may be one that no condition ends


class Draw(NamedTuple):
    """A request for numbers: `size` of them for each address."""

    kind: Kind
    words: Array  # of the addresses, along the last axis
    size: int
    own: Callable[[], Any] = lambda: None  # what the simulator would have drawn
    like: Any = None  # the shape and dtype of that
    spacing: float = 0.0  # of the grid on which JAX's uniforms lie
    needs_grid: bool = False  # the simulator relies on that grid
    alpha: Any = None  # a gamma draw's shape parameter
    is_log: bool = False  # it is the logarithm of the gamma draw that is wanted
    within: str | None = None  # the library function that asks


class KeyInterpreter(Interpreter):
    """One run of a simulator.

    Args:
        answer: Takes the state and a `Draw`, and returns the next state and the numbers.
        keeps_rules: Custom derivatives will be used, so their functions cannot be entered.
        is_barred: Tells the addresses whose descendants get none.
        least_steps: If positive, each `while_loop` that draws is prolonged to this many steps.
    """

    def __init__(
        self,
        answer: Callable[[Any, Draw], tuple[Any, Any]],
        state: Any,
        keeps_rules: bool,
        is_barred: Callable[[Array], Array] | None = None,
        least_steps: Array | None = None,
    ) -> None:
        self._answer, self.state, self._keeps_rules, self._is_barred = answer, state, keeps_rules, is_barred
        self._least_steps = least_steps
        self.kinds: set[Kind] = set()
        self.left_out: set[str] = set()  # the functions whose draws cannot become coordinates
        self._within: str | None = None  # the outermost library function that is running
        self.has_lost_a_key = False  # a key may have gone on without its address
        self._has_lost_words = self._follows_words = self._needs_grid = False

    def simulate(self, function: Traced, x: Any, args: Any) -> list[Array]:
        """Run a simulator at a draw `x`, each of whose keys is the root of some addresses."""
        leaves = enumerate(jax.tree.leaves(x))
        draw = [Tagged(leaf, _root(number) if is_key(leaf) else None) for number, leaf in leaves]
        arguments = [*map(Tagged, function.constants), *draw, *map(Tagged, jax.tree.leaves(args))]
        jaxpr = function.program.jaxpr
        names = primitive_names(jaxpr)
        self._follows_words = "random_unwrap" in names
        outputs = self.run(jaxpr, arguments)
        self.has_lost_a_key |= self._has_lost_words and not names.isdisjoint(("random_wrap", "threefry2x32"))
        return values_of(outputs)

    def run(
        self, jaxpr: Jaxpr, arguments: Sequence[Tagged], given: Mapping[Var, Tagged] | None = None
    ) -> list[Tagged]:
        inner = opened(jaxpr)
        if chain := _from_bits_to_uniform(inner):
            key = arguments[inner.invars.index(chain[0].invars[0]) - len(inner.invars)]
            if key.tag is not None:
                rest = [step for step in inner.eqns if not any(step is link for link in chain)]
                uniforms = {chain[-1].outvars[0]: self._draw("uniform", key, chain)}
                return super().run(with_parts(jaxpr, eqns=rest), arguments, uniforms)
        outer = self._needs_grid
        self._needs_grid = outer or any(map(_scales_to_one_cell, inner.eqns))
        outputs = super().run(jaxpr, arguments, given)
        self._needs_grid = outer
        return outputs

    def is_affected(self, equation: Equation, operands: list[Tagged]) -> bool:
        if self._least_steps is not None and "while" in _names_in(equation):
            return True
        return super().is_affected(equation, operands)

    def step(self, equation: Equation, operands: list[Tagged]) -> list[Tagged]:
        if _is_normal(equation) and operands[0].tag is not None:
            return [self._draw("normal", operands[0], [equation])]
        if called(equation) == WHOLE_POISSON:
            self.kinds.add("bits")
            self.left_out.add("poisson")
            return list(map(Tagged, bind(equation, values_of(operands))))
        outer = self._within
        self._within = outer or _library_function_name(equation)
        outputs = super().step(equation, operands)
        self._within = outer
        return outputs

    def rule(self, equation: Equation, operands: list[Tagged]) -> list[Tagged]:
        name, nested = equation.primitive.name, nested_in(equation)
        if name == "random_bits" and len(equation.outvars) == 1:
            return [self._draw("bits", operands[0], [equation])]
        if name == "random_gamma" and _is_plain_gamma(equation, operands[0]):
            return [self._gamma(equation, operands)]
        has_floats = any(jnp.issubdtype(out.aval.dtype, jnp.inexact) for out in equation.outvars)
        if name in CUSTOM_DERIVATIVES and not (self._keeps_rules and has_floats):
            with scopes_of(equation):
                return self.run(nested[0], operands)
        outputs = bind(equation, values_of(operands))
        if (
            name in ("random_split", "random_fold_in")
            and operands[0].tag is not None
            and _is_threefry(outputs[0])
        ):
            self.state, _ = self._answer(self.state, Draw("split", jax.random.key_data(operands[0].tag), 1))
            return [Tagged(outputs[0], self._derived(equation, operands))]
        if addresses := self._passed(equation, operands):
            pairs = zip(outputs, addresses, strict=True)
            return [Tagged(value, address if self._may_be_key(value) else None) for value, address in pairs]

        draws = any(name.startswith("random_") for body in nested for name in primitive_names(body))
        for value, address in operands:
            if address is not None and is_key(value):
                self.has_lost_a_key |= draws or any(map(is_key, outputs))
                self.kinds.add("other")
                self.left_out.add(self._within or name)
                self.state, _ = self._answer(self.state, Draw("other", jax.random.key_data(address), 1))
            elif address is not None:
                self._has_lost_words = True
        return list(map(Tagged, outputs))

    def carried(self, x: Tagged) -> Tagged:
        return Tagged(x.value, _address_or_zeros(x)) if self._may_be_key(x.value) else x

    def _while(self, equation: Equation, operands: list[Tagged]) -> list[Tagged]:
        """Steps past a loop's own end only show where it would draw. Its outputs are those of that end."""
        if self._least_steps is None:
            return super()._while(equation, operands)
        params = equation.params
        names = _names_in(equation)
        is_prolonged = self._least_steps > 0
        split = params["cond_nconsts"]
        first = split + params["body_nconsts"]
        of_test = operands[:split]
        of_body = operands[split:first]
        draws = any(name.startswith("random_") for name in names)
        # A callback must not be shown a state that the simulator cannot reach.
        least = self._least_steps if draws and not any("callback" in name for name in names) else 0

        def holds(carry: list[Tagged]) -> Array:
            return jnp.asarray(self.run(params["cond_jaxpr"], of_test + carry)[0].value)

        def chosen(flags: Array, new: list[Tagged], old: list[Tagged]) -> list[Tagged]:
            return jax.tree.map(lambda a, b: jnp.where(leading(flags, b), a, b), new, old)

        def step(loop: tuple[Any, ...]) -> tuple[Any, ...]:
            count, is_live, old, end, state = loop
            outputs = self._run_from(state, params["body_jaxpr"], of_body + old)
            new = chosen(is_live | (count < least), list(map(self.carried, outputs)), old)
            return count + 1, is_live & holds(new), new, chosen(is_live, new, end), self.state

        def goes_on(loop: tuple[Any, ...]) -> Array:
            count, is_live = loop[:2]
            return (count < least) | (is_live.any() & ~(is_prolonged & (count >= MOST_STEPS)))

        start = list(map(self.carried, operands[first:]))
        steps, *_, end, self.state = lax.while_loop(
            goes_on, step, (0, holds(start), start, start, self.state)
        )
        if draws:
            self.note_steps(jnp.asarray(steps))
        return end

    def note_steps(self, steps: Array) -> None:
        """Take note of the length of a loop that draws. This is called only if `least_steps` was given."""

    def _draw(self, kind: Kind, key: Tagged, chain: list[Equation]) -> Tagged:
        """Return what stands in for the numbers that a chain of equations makes from a key."""

        def own() -> Array:
            value = key.value
            for step in chain:
                (value,) = bind(step, [value, *(literal.val for literal in step.invars[1:])])
            return value

        like = chain[-1].outvars[0].aval
        is_unsuited = like.dtype.itemsize < 4 or not like.size or not _is_threefry(key.value)
        if like.size and (is_unsuited or kind == "bits"):
            self.left_out.add(self._within or kind)
        if is_unsuited:
            self.kinds.add("bits")
            return Tagged(own())
        self.kinds.add(kind)
        draw = Draw(kind, jax.random.key_data(key.tag), like.size // key.value.size, own, like)
        draw = draw._replace(within=self._within)
        if kind == "uniform":
            digits = 8 * like.dtype.itemsize - int(np.asarray(chain[1].invars[1].val))
            draw = draw._replace(spacing=2.0**-digits, needs_grid=self._needs_grid)
        self.state, numbers = self._answer(self.state, draw)
        return Tagged(numbers)

    def _gamma(self, equation: Equation, operands: list[Tagged]) -> Tagged:
        (key, address), like = operands[0], equation.outvars[0].aval
        own = lambda: bind(equation, values_of(operands))[0]
        draw = Draw("gamma", jax.random.key_data(address), like.size // key.size, own, like)
        draw = draw._replace(alpha=operands[1].value, is_log=equation.params["log_space"])
        self.kinds.add("gamma")
        self.state, numbers = self._answer(self.state, draw)
        return Tagged(numbers)

    def _derived(self, equation: Equation, operands: list[Tagged]) -> Array:
        """The addresses of the keys that `split` or `fold_in` makes."""
        parents, shape = jax.random.key_data(operands[0].tag), equation.params.get("shape", ())
        is_ours = parents.any(axis=-1)
        if self._is_barred is not None:
            is_ours &= ~self._is_barred(parents)
        numbers = (
            jnp.asarray(operands[1].value)
            if operands[1:]
            else jnp.arange(math.prod(shape), dtype=np.uint32).reshape(shape)
        )
        words = children(jnp.expand_dims(parents, range(-1 - len(shape), -1)), numbers)
        return wrapped(jnp.where(leading(is_ours, words), words, 0))

    def _passed(self, equation: Equation, operands: list[Tagged]) -> list[Array] | None:
        """The same operation on the addresses, if it only moves keys or their words."""
        is_passing = equation.primitive.name in (*_PASSING, *_PASSING_OF_EQUINOX)
        moved = range(len(operands)) if is_passing else moved_operands(equation)
        pairs = [(x, place in moved and self._may_be_key(x.value)) for place, x in enumerate(operands)]
        makes_keys = any(self._may_be_key(out.aval) for out in equation.outvars)
        if not makes_keys or any(x.tag is not None and not is_moved for x, is_moved in pairs):
            return None
        return bind(equation, [_address_or_zeros(x) if is_moved else x.value for x, is_moved in pairs])

    def _may_be_key(self, value: Any) -> bool:
        return is_key(value) or (self._follows_words and getattr(value, "dtype", None) == np.uint32)


def _root(number: int) -> Array:
    return wrapped(np.array([_ROOT + (number << 8), _ROOT], np.uint32))


def is_key(value: Any) -> bool:
    return hasattr(value, "dtype") and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


def _library_function_name(equation: Equation) -> str | None:
    """Return the name, as users know it, of the function of JAX's or jaxvr's that an equation calls."""
    name = called(equation)
    if name is None:
        return None
    body = equation.params["jaxpr"]
    if JaxFunction.SHUFFLE.has_body(body):
        return "permutation"
    is_library = is_numerical_function(body) or mark_of(equation) is not Mark.USERS
    return name.strip("_") if is_library else None


def _names_in(equation: Equation) -> set[str]:
    return {equation.primitive.name}.union(*map(primitive_names, nested_in(equation)))


def _is_threefry(key: Array) -> bool:
    return jax.random.key_impl(key) == "threefry2x32"


def _address_or_zeros(x: Tagged) -> Array:
    if x.tag is not None:
        return x.tag
    if is_key(x.value):
        zeros = jnp.zeros_like(jax.random.key_data(x.value))
        return jax.random.wrap_key_data(zeros, impl=jax.random.key_impl(x.value))
    return jnp.zeros_like(x.value)


def _is_normal(equation: Equation) -> bool:
    """JAX's normal draw, laid out as its keys are. Any other is still reached through its uniforms."""
    if equation.primitive.name != "jit" or len(equation.invars) != 1:
        return False
    body = equation.params["jaxpr"]
    return JaxFunction.NORMAL.has_body(body) and "transpose" not in primitive_names(body)


def _is_plain_gamma(equation: Equation, key: Tagged) -> bool:
    """Whether it has an address, at least 32 bits, and no option that might change its law."""
    like = equation.outvars[0].aval
    is_known = set(equation.params) - {"out_sharding"} == {"log_space"} and len(equation.outvars) == 1
    is_wide = like.size > 0 and like.dtype.itemsize >= 4
    return is_known and is_wide and key.tag is not None and _is_threefry(key.value)


def _from_bits_to_uniform(jaxpr: Jaxpr) -> list[Equation] | None:
    """If this is the body of `jax.random.uniform`, the equations that make uniforms on [0, 1)."""
    if not JaxFunction.UNIFORM.has_body(jaxpr):
        return None
    names = tuple(step.primitive.name for step in jaxpr.eqns)
    for chain in _FROM_BITS_TO_UNIFORM if "random_bits" in names else ():
        place = slice(start := names.index("random_bits"), start + len(chain))
        if names[place] == chain and jaxpr.eqns[start].invars[0] in jaxpr.invars:
            return jaxpr.eqns[place]
    return None


def _scales_to_one_cell(equation: Equation) -> bool:
    """Whether it scales by the spacing of JAX's uniforms.

    With `mode="high"`, `bernoulli` and `gumbel` add a second uniform, so scaled, to fill in the grid of the
    first. That sum is uniform only if the first does lie on the grid.
    """
    name = equation.primitive.name
    if name not in ("mul", "div") or not jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.floating):
        return False
    info, power = jnp.finfo(equation.outvars[0].aval.dtype), 1 if name == "mul" else -1
    literals = (np.asarray(atom.val) for atom in equation.invars if isinstance(atom, jax.extend.core.Literal))
    spacings = (float(info.eps) ** power, float(info.epsneg) ** power)
    return any(value.size == 1 and value.item() in spacings for value in literals)
