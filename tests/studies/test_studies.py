"""`compare`, `replicate` and `required_n`."""

import functools
import itertools
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxvr
from jaxvr import Status, compare, replicate, required_n
from jaxvr.results import Count, Diagnostics
from jaxvr.studies import methods as methods_module
from tests.reference import compilations

KEY = jax.random.key(0)
N = 200_000


def squares(z):
    return {"far": (z[0] + 2) ** 2, "near": (z[0] + 0.5) ** 2}


def stated(value, stderr, *, n=100, status=0):
    """An estimate with the given figures. It compiles in no time."""
    each = jax.tree.map
    value, stderr = each(jnp.asarray, value), each(jnp.asarray, stderr)
    low, high = (each(lambda x, error, z=z: x + z * error, value, stderr) for z in (-1.959964, 1.959964))
    hits = each(lambda x: jnp.full_like(x, n), value)
    ratio, code = each(jnp.ones_like, value), jnp.asarray(status, jnp.int32)
    return jaxvr.Estimate(value, stderr, low, high, ratio, code, Diagnostics(hits=hits), Count.of(n))


def noisy(key, centre=0.0, spread=1.0, claimed=1.0):
    return stated(centre + spread * jax.random.normal(key), claimed)


def assert_share(share, truth, runs):
    assert abs(share - truth) < 4 * np.sqrt(truth * (1 - truth) / runs)


def mesh_of(*shape):
    devices = np.array(jax.devices()[: np.prod(shape)]).reshape(shape)
    return jax.sharding.Mesh(devices, ("a", "b")[: len(shape)])


class TestCompare:
    @pytest.mark.slow
    def test_ratios_match_their_closed_forms(self):
        methods = {"pairs": jaxvr.Antithetic(), "same": jaxvr.estimate}
        table = compare(KEY, squares, 1, N, methods=methods).check()
        assert table.names == ("plain", "pairs", "same")
        error = 4 * np.sqrt(2 * 15 / (N / 2))  # z² has kurtosis 15
        for output, mean in {"far": 2, "near": 0.5}.items():
            assert table["plain"].variance_ratio[output] == table["plain"].efficiency[output] == 1
            assert table["pairs"].variance_ratio[output] == pytest.approx(mean**2 + 0.5, rel=error)
            assert table["pairs"].pair_ratio[output] == pytest.approx(2 * mean**2 + 1, rel=error)
            assert table["same"].variance_ratio[output] == 1
        assert table["same"].pair_ratio is None

        header, *lines = repr(table).splitlines()
        assert " ".join(header.split()) == "output method value ± stderr calls ratio per pair ms efficiency"
        rows = itertools.product(("far", "near"), table.names)
        assert [tuple(line.split()[:2]) for line in lines] == list(rows)

    def test_efficiency_is_variance_times_time_without_the_first_run(self, monkeypatch):
        clock = types.SimpleNamespace(now=0.0)
        monkeypatch.setattr(methods_module, "time", types.SimpleNamespace(perf_counter=lambda: clock.now))

        def taking(seconds, result):
            durations = itertools.chain([1000.0], itertools.repeat(seconds))

            def estimator(key, f, inputs, n, args):
                clock.now += next(durations)
                return result

            return estimator

        monkeypatch.setattr(methods_module, "estimate", taking(1.0, stated(5.0, 4.0, n=100)))
        table = compare(KEY, squares, 1, 100, methods={"slow": taking(8.0, stated(5.0, 1.0, n=400))})
        assert (table["slow"].seconds, table["slow"].variance_ratio, table["slow"].efficiency) == (8, 4, 2)

    def test_a_rare_event_has_a_ratio_although_plain_draws_never_hit(self):
        methods = {"shifted": jaxvr.Shift([10.05])}
        with pytest.warns(jaxvr.StatusWarning, match="plain: No draw") as caught:
            table = compare(KEY, lambda z: z[0] > 10, 1, N, methods=methods)
        assert len(caught) == 1
        assert table.ok.tolist() == [False, True]
        assert "NO_HITS" in repr(table)
        error = 4 * np.sqrt(2 * 30 / N)  # the weighted hits have a kurtosis below 30
        assert table["shifted"].variance_ratio == pytest.approx(1 / 7.619853e-24 / 11.73, rel=error)

    def test_a_dict_swaps_in_another_model_or_estimator(self):
        def recorder(key, f, inputs, n, *, args, flavour):
            seen.update(f=f, inputs=inputs, n=n, flavour=flavour)
            return stated({"far": 5.0, "near": 1.25}, {"far": 0.1, "near": 0.1})

        seen = {}
        compare(KEY, squares, 1, N, methods={"own": {"estimator": recorder, "f": abs, "flavour": 3}})
        assert seen == {"f": abs, "inputs": 1, "n": N, "flavour": 3}

    @pytest.mark.parametrize(
        ("methods", "error", "message"),
        [
            ([jaxvr.Sobol()], TypeError, "must be a dict"),
            ({"plain": jaxvr.Sobol()}, ValueError, "always there"),
            ({1: jaxvr.Sobol()}, TypeError, "must be strings"),
            ({"a": jaxvr.Sobol}, TypeError, "Pass an instance"),
            ({"a": "sobol"}, TypeError, "must be a sampler"),
            ({"a": {"sampeler": jaxvr.Sobol()}}, TypeError, "'sampeler', which is not"),
            ({"a": {"sampler": 3}}, TypeError, r"happened in methods\['a'\]"),
            ({"a": lambda *_, **__: 1.0}, TypeError, "must return an Estimate"),
            ({"a": lambda *_, **__: stated(1.0, 1.0)}, ValueError, "output of shape"),
        ],
    )
    def test_bad_methods_are_named(self, methods, error, message):
        with pytest.raises(error, match=message):
            compare(KEY, squares, 1, N, methods=methods)

    def test_an_unknown_row_lists_the_names(self):
        with pytest.raises(KeyError, match="'plain'"):
            compare(KEY, squares, 1, N, methods={})["sobol"]

    def test_tracing_is_refused(self):
        with pytest.raises(TypeError, match="cannot run under jit"):
            jax.jit(lambda key: compare(key, squares, 1, N, methods={}))(KEY)


class TestReplicate:
    @pytest.mark.slow
    def test_it_finds_a_bias_and_an_understated_error(self, precision):
        runs, bias, spread = 10_000, 1.0, 2.0
        study = replicate(KEY, noisy, runs, args=(3 + bias, spread, 1.5), truth=3.0)
        error = 4 * spread / np.sqrt(runs)
        assert study.mean == pytest.approx(4, abs=error)
        assert study.bias == pytest.approx(bias, abs=error)
        assert study.rmse == pytest.approx(np.hypot(bias, spread), abs=error)
        assert study.true_error == pytest.approx(spread, abs=error / np.sqrt(2))
        assert study.stated_error == pytest.approx(1.5)
        covered = np.diff(stats.norm(bias, spread).cdf([-1.96 * 1.5, 1.96 * 1.5]))[0]
        assert_share(study.coverage, covered, runs)
        assert study.mean.dtype == precision

    @pytest.mark.slow
    def test_a_real_estimator_covers_in_batches_on_a_mesh(self):
        run = lambda key: jaxvr.estimate(key, squares, 1, 4096)
        study = replicate(KEY, run, 1000, truth={"far": 5, "near": 1.25}, mesh=mesh_of(3), batch_size=4)
        alone = [run(key).value["far"] for key in jax.random.split(KEY, 1000)[::333]]
        np.testing.assert_allclose(study.check().estimates.value["far"][::333], alone, rtol=1e-5)
        for output, mean in {"far": 2, "near": 0.5}.items():
            assert_share(study.coverage[output], 0.95, 1000)
            stderr = np.sqrt((4 * mean**2 + 2) / 4096)
            assert study.true_error[output] == pytest.approx(stderr, rel=4 / np.sqrt(2000))
        assert repr(study).startswith("1,000 runs, 95% intervals, 0.0% flagged\noutput")

    def test_flagged_runs_are_counted_and_do_not_warn(self):
        def flags_high_values(key):
            z = jax.random.normal(key)
            return stated(z, 0.5, status=jnp.where(z > 0, int(Status.FEW_HITS), 0))

        study = replicate(KEY, flags_high_values, 4000, truth=0)
        assert_share(study.flagged, 0.5, 4000)
        assert_share(study.ok_and_wrong, stats.norm.sf(0.98), 4000)
        assert_share(study.coverage, 1 - 2 * stats.norm.sf(0.98), 4000)
        with pytest.raises(jaxvr.StatusError, match="of 4,000 results"):
            study.check()

    @pytest.mark.parametrize(("centre", "spread"), [(1e-23, 1e-25), (1e6, 1.0)])
    def test_float32_keeps_tiny_errors(self, centre, spread):
        study = replicate(KEY, noisy, 10_000, args=(centre, spread, spread), truth=centre)
        for figure in (study.true_error, study.stated_error, study.rmse):
            assert figure / spread == pytest.approx(1, abs=4 / np.sqrt(20_000))
        assert abs(study.bias / spread) < 4 / np.sqrt(10_000)

    def test_without_a_truth_it_still_compares_errors(self):
        study = replicate(KEY, noisy, 50)
        assert study.bias is study.rmse is study.coverage is study.ok_and_wrong is None
        assert "true error" in repr(study)
        assert "coverage" not in repr(study)

    @pytest.mark.parametrize(("shape", "batch_size"), [(None, 1), (None, 7), ((8,), 500), ((2, 2), 1)])
    @pytest.mark.slow
    def test_batches_and_devices_change_no_run(self, shape, batch_size):
        study = replicate(KEY, noisy, 50, mesh=shape and mesh_of(*shape), batch_size=batch_size)
        expected = jax.vmap(jax.random.normal)(jax.random.split(KEY, 50))
        np.testing.assert_allclose(study.estimates.value, expected, rtol=1e-6)
        assert study.true_error == pytest.approx(np.asarray(expected).std(ddof=1), rel=1e-5)

    @pytest.mark.parametrize("axis_type", [jax.sharding.AxisType.Auto, jax.sharding.AxisType.Explicit])
    def test_a_mesh_splits_the_keys(self, axis_type):
        mesh = jax.make_mesh((4,), ("a",), axis_types=(axis_type,))
        study = replicate(KEY, lambda key: stated(1.0 * jax.lax.axis_index("a"), 1.0), 8, mesh=mesh, truth=0)
        assert study.estimates.value.tolist() == [0, 0, 1, 1, 2, 2, 3, 3]
        assert study.bias == 1.5

    @pytest.mark.slow
    def test_memory_holds_one_batch(self):
        size = 100_000  # the sort needs all of a run's draws at once
        median = lambda key: stated(jnp.sort(jax.random.uniform(key, (size,)))[size // 2], 1.0)

        def bytes_for(runs, batch_size):
            study = jax.jit(lambda key: replicate(key, median, runs, batch_size=batch_size))
            return study.lower(KEY).compile().memory_analysis().temp_size_in_bytes

        one_run = 4 * size
        assert bytes_for(1000, None) < 10 * one_run
        assert 20 * one_run <= bytes_for(1000, 20) < 200 * one_run

    @pytest.mark.slow
    def test_new_keys_and_args_compile_nothing_and_a_changed_closure_is_seen(self):
        settings, other = {"spread": 0.0}, jax.random.key(1)
        run = lambda key, centre: noisy(key, centre, settings["spread"])
        assert replicate(KEY, run, 50, args=(1.0,)).mean == 1
        with compilations() as found:
            study = replicate(other, run, 50, args=(2.0,))
        assert study.mean == 2 and not found
        settings["spread"] = 1.0
        assert replicate(KEY, run, 50, args=(2.0,)).true_error > 0

    @pytest.mark.slow
    def test_it_runs_under_vmap_and_grad(self):
        rmse = lambda centre: replicate(KEY, noisy, 50, args=(centre, 0.0), truth=1.0).rmse
        np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(rmse)))(jnp.array([-2.0, 3.0])), [-1, 1], 1e-5)

    @pytest.mark.parametrize(
        ("arguments", "error", "message"),
        [
            ({"key": 0}, TypeError, "PRNG key"),
            ({"runs": 1}, ValueError, "at least 2"),
            ({"batch_size": 0}, ValueError, "batch_size must be at least 1"),
            ({"mesh": 4}, TypeError, "mesh must be"),
            ({"estimator": 1.0}, TypeError, "must be a function"),
            ({"estimator": jax.random.normal}, TypeError, "must return an Estimate"),
            ({"estimator": lambda key: jax.vmap(noisy)(jax.random.split(key))}, ValueError, "not a batch"),
            ({"truth": [1.0, 2.0]}, ValueError, "shaped like"),
            ({"truth": {"a": 1.0}}, ValueError, "shaped like"),
            ({"truth": np.nan}, ValueError, "must be finite"),
        ],
    )
    def test_bad_arguments_are_named(self, arguments, error, message):
        with pytest.raises(error, match=message):
            functools.partial(replicate, key=KEY, estimator=noisy, runs=50)(**arguments)


class TestRequiredN:
    @pytest.mark.parametrize("level", [0.9, 0.95, 0.999])
    @pytest.mark.slow
    def test_it_is_the_least_n_that_reaches_the_width(self, level, float64):
        stdev = np.array([0.5, 10.0, 1e4])
        n = np.asarray(required_n(stdev, 0.1, level))
        width = lambda n: stats.norm.ppf((1 + level) / 2) * stdev / np.sqrt(n)
        assert (width(n) <= 0.1).all()
        assert (width(n - 1) > 0.1).all()

    def test_float32_holds_huge_counts_and_tiny_scales(self):
        assert required_n(1e4, 0.01) == pytest.approx(3.841459e12, rel=1e-5)
        assert required_n(1e-23, 1e-25) == 38415

    def test_impossible_arguments_give_nan_under_jit(self):
        n = jax.jit(required_n)(jnp.array([10.0, -1.0, 1.0]), jnp.array([0.1, 0.1, 0.0]))
        np.testing.assert_array_equal(n, [38415, np.nan, np.nan])

    @pytest.mark.parametrize(
        ("arguments", "error", "message"),
        [
            ((-1.0, 0.1), ValueError, "stdev must be"),
            ((np.nan, 0.1), ValueError, "stdev must be"),
            ((1.0, 0), ValueError, "half_width must be positive"),
            ((1.0, 0.1, 95), ValueError, "Did you mean 0.95"),
            (("1", 0.1), TypeError, "stdev must be a number"),
        ],
    )
    def test_bad_arguments_are_named(self, arguments, error, message):
        with pytest.raises(error, match=message):
            required_n(*arguments)
