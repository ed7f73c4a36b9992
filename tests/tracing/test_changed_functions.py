"""An answer follows any change to a function, and a function that computes the same compiles nothing."""

import collections
import dataclasses
import functools
import gc
import types
import weakref
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest

import jaxvr
from jaxvr.inputs import as_space
from tests.reference import KEY, assert_near, compilations, trace_model

pytestmark = pytest.mark.every_jax

LEVEL = 1.0


def set_level(value):
    global LEVEL
    LEVEL = value


@dataclasses.dataclass(slots=True)
class Slotted:
    level: float


class Base:
    level = 0.0

    @property
    def by_property(self):
        return LEVEL

    @staticmethod
    def statically():
        return LEVEL


class Derived(Base):
    pass


class Helped(NamedTuple):
    def __call__(self):
        return self.helper()

    def helper(self):
        return LEVEL


class Lazy:
    level = 0.0

    @functools.cached_property
    def unit(self):
        return 1.0


def add_level(carry, _):
    return carry + LEVEL, None


def item(container, place, read=None):
    read = read or (lambda values: values[place])
    return lambda: read(container), lambda value: container.__setitem__(place, value)


def attribute(owner, read):
    return lambda: read(owner), lambda value: setattr(owner, "level", value)


def in_a_set():
    values = set()
    return lambda: max(values), values.add


def last_of(count):
    rows = [{"level": 0.0} for _ in range(count)]
    return lambda: rows[-1]["level"], lambda value: rows[-1].update(level=value)


def at_the_end_of_a_chain(length):
    head = tail = types.SimpleNamespace()
    for _ in range(length):
        head = types.SimpleNamespace(next=head)

    def read(node=head):
        while hasattr(node, "next"):
            node = node.next
        return node.level

    return read, lambda value: setattr(tail, "level", value)


# Each gives a function that reads a number, and one that sets it.
HIDING_PLACES = {
    "global": lambda: (lambda: LEVEL, set_level),
    "property": lambda: (lambda: Derived().by_property, set_level),
    "static method": lambda: (lambda: Derived.statically(), set_level),
    "method of a named tuple": lambda: (Helped(), set_level),
    "scan body": lambda: (lambda: jax.lax.scan(add_level, 0.0, length=1)[0], set_level),
    "inner jit": lambda: (jax.jit(lambda: LEVEL), set_level),
    "slot": lambda: attribute(Slotted(0.0), lambda owner: owner.level),
    "base class": lambda: (lambda: Derived().level, lambda value: setattr(Base, "level", value)),
    "beside a cached property": lambda: attribute(Lazy(), lambda owner: owner.level * owner.unit),
    "module": lambda: attribute(types.ModuleType("terms"), lambda owner: owner.level),
    "module, by getattr": lambda: attribute(
        types.ModuleType("terms"), lambda owner: getattr(owner, "le" + "vel")
    ),
    "long array": lambda: item(np.zeros(100_000), 1),
    "float64 array, rounded by JAX": lambda: item(np.zeros(3), 1, jnp.sum),
    "float64 scalar array": lambda: item(np.zeros(()), (), lambda value: jnp.ones(()) * value),
    "integer array": lambda: item(np.zeros(3, int), 1, jnp.sum),
    "series": lambda: item(pd.Series({"level": 0.0}), "level"),
    "long list": lambda: item([0.0] * 30_000, -1),
    "deque": lambda: item(collections.deque([0.0]), 0),
    "default dict": lambda: item(collections.defaultdict(float), "level"),
    "set": in_a_set,
    "last of many objects": lambda: last_of(11_000),
    "end of a chain": lambda: at_the_end_of_a_chain(2000),
}


@pytest.mark.parametrize("place", HIDING_PLACES)
@pytest.mark.slow
def test_a_change_is_noticed_wherever_it_is_made(place):
    read, write = HIDING_PLACES[place]()
    f = lambda z: z[0] + read()
    for value in (2.0, 3.0):
        write(value)
        assert trace_model("f", f, as_space(1), ())(jnp.ones(1))[0] == 1 + value


@pytest.mark.parametrize("wrap", [lambda f: f, lambda f: jaxvr.integrate_out(f, 2, over=1)])
def test_an_estimate_follows_an_array_changed_in_place_and_back(wrap):
    offsets = np.zeros(2)
    f = wrap(lambda z: jnp.sum(z + offsets))
    for value in (1.0, 5.0, 1.0):
        offsets[0] = value
        assert_near(jaxvr.estimate(KEY, f, 2, 1000), value)


def test_an_array_regains_its_digits_when_float64_is_turned_on():
    offsets = np.full(2, 1 + 1e-12)
    for x64, expected in ((False, 1.0), (True, 1 + 1e-12), (False, 1.0)):
        with jax.enable_x64(x64):
            model = trace_model("f", lambda z: z + offsets, as_space(2), ())
            assert model(jnp.zeros(2)).tolist() == [expected] * 2


def test_a_remembered_trace_does_not_freeze_the_array_for_other_traces():
    offsets = np.zeros(2)
    trace_model("f", lambda z: z + offsets, as_space(2), ())
    offsets[0] = 5
    assert jax.jit(lambda: jnp.asarray(offsets))()[0] == 5


def test_arrays_that_jax_cannot_use_may_lie_beside_those_that_it_does():
    dtypes = (object, ">f8", np.longdouble, "datetime64[D]", "U3", [("a", float)])
    terms = {
        "unused": [np.zeros(2, dtype) for dtype in dtypes],
        "huge": np.array([1e300]),
        "none": np.zeros(0),
    }
    f = lambda z: z[0] + len(terms)
    assert trace_model("f", f, as_space(1), ())(jnp.zeros(1))[0] == 3


@pytest.mark.slow
def test_an_estimate_follows_a_change_to_a_users_distribution():
    class Flat:
        low, ends = 0.0, np.array([0.0, 1.0])

        def icdf(self, u):
            return self.low + jnp.interp(u, jnp.array([0.0, 1.0]), self.ends)

        def log_prob(self, x):
            return 0 * x - np.log(self.ends[1])

    flat = Flat()
    for flat.low, flat.ends[1] in ((0.0, 1.0), (2.0, 1.0), (2.0, 8.0)):
        assert_near(jaxvr.estimate(KEY, jnp.sum, flat, 1000), flat.low + flat.ends[1] / 2)


@pytest.mark.slow
def test_the_bootstrap_rejection_and_studies_notice_a_change_too():
    offsets, data = np.zeros(1), np.arange(21.0)
    statistic = lambda x: jnp.mean(x + offsets)
    log_density = lambda x: -jnp.sum((x - offsets) ** 2) / 2
    estimator = lambda key: jaxvr.sample_mean(jax.random.normal(key, (100,)) + offsets)
    for offsets[0] in (0.0, 1.0):
        assert jaxvr.bootstrap(KEY, statistic, data).value == pytest.approx(10 + offsets[0])
        draws = jaxvr.dist.rejection_sample(KEY, log_density, jaxvr.dist.Laplace(), 2.5, 1000).samples
        assert abs(draws.mean() - offsets[0]) < 4 / 1000**0.5
        assert abs(jaxvr.replicate(KEY, estimator, 10).mean - offsets[0]) < 4 / 1000**0.5


@pytest.mark.slow
def test_two_instances_with_long_lists_have_answers_of_their_own():
    class Portfolio:
        def __init__(self, k):
            self.rows, self.k = [{"id": row} for row in range(20_000)], k

        def loss(self, z):
            return z[0] + self.k

    for k in (1.0, 5.0):
        assert_near(jaxvr.estimate(KEY, Portfolio(k).loss, 1, 1000), k)


def test_a_jitted_model_is_not_traced_again():
    traces = []
    f = jax.jit(lambda z: traces.append(z.shape) or z[0])
    jaxvr.estimate(KEY, f, 1, 1000)
    count = len(traces)
    assert_near(jaxvr.estimate(KEY, f, 1, 1000), 0)
    assert len(traces) == count


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit, lambda f: functools.partial(jax.jit(f))])
@pytest.mark.parametrize("estimator", [jaxvr.estimate, jaxvr.auto_estimate])
@pytest.mark.slow
def test_an_array_that_a_model_closes_over_goes_when_the_model_does(estimator, wrap):
    def run():
        table = jnp.ones(100_003)
        return estimator(KEY, wrap(lambda z: z[0] + table.mean()), 1, 10_000), weakref.ref(table)

    result, table = run()
    gc.collect()
    assert table() is None and not any(array.shape == (100_003,) for array in jax.live_arrays())
    assert_near(result, 1)


@pytest.mark.slow
def test_a_diffrax_solver_is_the_same_program_each_time():
    def solved(z):
        term = diffrax.ODETerm(lambda t, y, _: z[0] - y)
        return diffrax.diffeqsolve(term, diffrax.Euler(), 0, 1, 0.5, 1.0).ys[0]

    first, second = (trace_model("f", solved, as_space(1), ()) for _ in range(2))
    assert first.program is second.program


@pytest.mark.slow
def test_a_relu_and_an_optimizer_written_inline_compile_nothing_new():
    def fit():
        f = lambda z: jax.nn.relu(z[0] - 3)
        weights = jaxvr.max_entropy_weights([0.0, 1.0], 0.75, optimizer=optax.lbfgs()).weights
        return jaxvr.optimize_is_shift(KEY, f, 1, optimizer=optax.adam(0.05)).shift, weights

    first = fit()
    with compilations() as found:
        second = fit()
    assert not found
    jax.tree.map(np.testing.assert_array_equal, first, second)


@pytest.mark.slow
def test_a_new_function_that_computes_the_same_compiles_nothing():
    def estimate(means):
        return jaxvr.estimate(KEY, lambda z: jnp.cumsum(jnp.where(z > 9, 0, z) + means)[-1], 2, 1000)

    assert_near(estimate(np.array([1.0, 2.0])), 3)
    with compilations() as found:
        result = estimate(np.array([3.0, 4.0]))
    assert not found
    assert_near(result, 7)


def called_back(callback):
    return lambda z: jax.pure_callback(callback, z, z, vmap_method="expand_dims")[0]


@pytest.mark.slow
def test_a_callback_reads_its_own_variable_and_not_that_of_an_earlier_loop():
    def sweep():
        for level in (1.0, 2.0, 3.0):
            f = called_back(lambda z: z + np.float32(level))  # noqa: B023
            assert_near(jaxvr.estimate(KEY, f, 1, 1000), level)

    sweep()
    sweep()


def test_a_callback_that_a_model_makes_afresh_is_the_same_program():
    def f(z):
        size = len(z)
        return called_back(lambda z: z / size)(z)

    first, second = (trace_model("f", f, as_space(2), ()) for _ in range(2))
    assert first.program is second.program


def test_functions_that_differ_in_any_way_have_programs_of_their_own():
    def with_slope(slope):
        identity = jax.custom_jvp(lambda z: z)
        identity.defjvps(lambda tangent, *_: slope * tangent)
        return identity

    def with_reverse_slope(slope):
        identity = jax.custom_vjp(lambda z: z)
        identity.defvjp(lambda z: (z, None), lambda _, cotangent: (slope * cotangent,))
        return identity

    def jitted(values):
        return jax.jit(lambda z: z + values)

    functions = [
        *(lambda z, a=a: z + a for a in (0.0, -0.0, 1.0, 1 + 2**-23)),
        *(lambda z, power=power: z**power for power in (2, 3)),
        lambda z: z - jnp.exp(z),
        lambda z: jnp.exp(z) - z,
        lambda z: {"z": jnp.exp(z) - z},
        *(lambda z, a=a: jax.lax.scan(lambda c, _: (c * a, None), z, length=2)[0] for a in (2.0, 3.0)),
        *(lambda z, a=a: jax.lax.cond(z[0] > 0, lambda: z * a, lambda: z) for a in (2.0, 3.0)),
        *map(with_slope, (2.0, 3.0)),
        *map(with_reverse_slope, (2.0, 3.0)),
    ]
    programs = [trace_model("f", f, as_space(2), (), order=1).program for f in functions]
    assert len(set(programs)) == len(functions)
    for value in (1.0, 2.0):
        assert trace_model("f", jitted(jnp.full(2, value)), as_space(2), ())(jnp.zeros(2))[0] == value
