"""NumPyro's distributions, and plain objects, behind our interface."""

import dataclasses
import gc
import pickle
import sys
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxvr import dist
from jaxvr.dist.foreign import as_distribution, is_distribution

pytestmark = pytest.mark.every_jax

numpyro = pytest.importorskip("numpyro.distributions")


@dataclasses.dataclass
class Power:
    """Neither a pytree nor hashable. Its log_prob does not know the support."""

    k: np.ndarray

    def icdf(self, u):
        return u ** (1 / self.k)

    def log_prob(self, x):
        return jnp.log(self.k) + (self.k - 1) * jnp.log(x)


def test_what_counts_as_a_distribution():
    ours = dist.Normal()
    assert as_distribution(ours) is ours
    assert is_distribution(numpyro.Normal()) and not is_distribution(dist.Normal) and not is_distribution(3)
    with pytest.raises(TypeError, match="icdf and log_prob"):
        as_distribution(types.SimpleNamespace(ppf=stats.norm.ppf))
    assert isinstance(as_distribution(stats.norm()), dist.Normal)
    with pytest.raises(TypeError, match="no icdf"):
        as_distribution(numpyro.VonMises(0.0, 1.0)).sample(jax.random.key(0))


def test_an_unchanged_plain_object_compiles_once():
    power, traces = Power(np.array([2.0, 3.0])), []

    @jax.jit
    def run(d):
        traces.append(d)
        return d._from_normal(jnp.zeros(2)), d.log_prob(jnp.array([1.5, -1])), d._is_valid()

    for _ in range(2):
        median, log_prob, valid = run(as_distribution(power))
    assert len(traces) == 1 and as_distribution(power).shape == (2,) and valid
    np.testing.assert_allclose(median, 0.5 ** (1 / power.k), rtol=1e-6)
    np.testing.assert_array_equal(log_prob, -np.inf)


def test_a_plain_object_is_read_afresh_and_not_kept():
    power = Power(jnp.array([2.0, 3.0]))
    for _ in range(2):
        power.k += 1
        np.testing.assert_allclose(as_distribution(power).icdf(0.5), 0.5 ** (1 / power.k), rtol=1e-6)
    reference = weakref.ref(power.k)
    del power
    gc.collect()
    assert reference() is None


def test_a_plain_object_can_be_pickled(monkeypatch):
    monkeypatch.setitem(sys.modules, __name__, types.SimpleNamespace(Power=Power))
    copy = pickle.loads(pickle.dumps(as_distribution(Power(np.array(2.0)))))
    assert copy.icdf(0.25) == pytest.approx(0.5)


def test_numpyro_parameters_are_traced():
    traces = []

    @jax.jit
    @jax.grad
    def slope(d):
        traces.append(d)
        return d._from_normal(jnp.zeros(())) + jnp.exp(d.log_prob(-1.0))

    for rate in (2.0, 4.0):
        gradient = slope(as_distribution(numpyro.Exponential(rate)))
        assert gradient.traced.rate == pytest.approx(-np.log(2) / rate**2)
    assert len(traces) == 1


@pytest.mark.parametrize("family", ["Normal", "Laplace", "Cauchy", "Gumbel"])
@pytest.mark.slow
def test_far_normals_stay_finite_and_on_their_side(family):
    low, high = jax.jit(as_distribution(getattr(numpyro, family)())._from_normal)(np.array([-10.0, 10]))
    assert -np.inf < low < -2 and 5 < high < np.inf
    assert family != "Normal" or low == pytest.approx(-10, rel=1e-5)


def test_expanded_shapes_and_tuning():
    d = as_distribution(numpyro.Normal(1.0, 2.0).expand([2, 3]).to_event(1))
    assert d.shape == (2, 3)
    moved = d._constrained(jax.tree.map(lambda value: value + 1, d._unconstrained()))
    np.testing.assert_allclose(moved.log_prob(np.zeros((2, 3))), stats.norm.logpdf(0, 2, 2 * np.e), rtol=1e-6)
