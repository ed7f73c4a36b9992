"""Driving the rounds of a direct call from Python: on every core, with pauses for Ctrl-C and a progress bar.

It makes the same draws and the same decisions as a traced call. Each thread or device has fixed chunks and
keeps its own tally, so where it pauses, which depends on the clock, changes no digit of the result.
"""

import functools
import math
import os
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from operator import itemgetter
from typing import Any, Self

import jax
import numpy as np

from jaxvr._support.arrays import rounded, to_host
from jaxvr._support.pytree import replace
from jaxvr.engine.devices import on_each_device
from jaxvr.engine.evaluator import at_chunks, chunks_at_once, is_drawn_in_numpy
from jaxvr.engine.problem import WORK_OF_A_NUMBER, WORK_OF_A_NUMBER_IN_NUMPY, Problem
from jaxvr.engine.rounds import Round, Run
from jaxvr.engine.sweep import Sweep, add_chunks
from jaxvr.moments.chunks import add
from jaxvr.moments.tails import least_group
from jaxvr.moments.tally import Tally, joined, stacked
from jaxvr.results import Count
from jaxvr.tracing import compiled
from jaxvr.tracing.compiling import FAST_TO_RUN

# Work is in rough operations, of which a core does about ten billion a second.
_WORK_OF_A_ROUND = 25 * 10**6  # in Python, whatever its length
_WORK_FOR_THREADS = 5 * 10**7  # below which they lose more in waiting for each other than they gain
_WORK_OF_AN_EVALUATION = 10**8  # the most in one call of the evaluator
_WORK_BEFORE_A_PAUSE = 2 * 10**9  # at first. After that the clock decides
_SECONDS_BETWEEN_PAUSES = 0.25
_MOST_GROWTH = 8  # of the chunks between one pause and the next
_FEW_EVALUATIONS = 4  # so few are always tallied in NumPy
_FEW_CHUNKS_OF_UNKNOWN_WORK = 64
_CHUNKS_OF_AN_OPEN_LOOP = 8  # in one call of the evaluator

_add_chunks = compiled(add_chunks, options=FAST_TO_RUN)
_on_each_device = compiled(on_each_device, static_argnums=(0, 1), options=FAST_TO_RUN)
_prepare = compiled(Sweep.prepare, options=FAST_TO_RUN)


def calls_worth_a_round(problem: Problem) -> int:
    """The calls that take about as long as starting and closing a round; 0 if their cost is unknown."""
    columns = problem.model.outputs.size + problem.control_count
    work = problem.most_work + WORK_OF_A_NUMBER_IN_NUMPY * columns
    return 0 if problem.has_unknown_work or problem.is_hosted else _WORK_OF_A_ROUND // work


class Driver:
    """A run that can be taken further. Its owner must have entered `library_settings`."""

    def __init__(self, run: Run) -> None:
        problem = run.problem
        design = run.design
        self._mesh = run.mesh
        run = replace(to_host(replace(run, problem=None)), problem=problem)
        sweep = run.sweep()
        self._close = run.closer(sweep)
        plan = {"sampler": sweep.sampler, "proposal": sweep.proposal}
        self._sweep = replace(sweep, **rounded(plan))  # once, and not by JAX on every call
        self._tallies: list[Tally] = []  # of the rounds so far: none, or one
        self._length = 0

        work = WORK_OF_A_NUMBER * design.columns + problem.work
        on_cpu = problem.platform == "cpu"
        # NumPy's tally is slower than the compiled one. The costlier the model, the less that shows.
        self._most_evaluations = max(
            _FEW_EVALUATIONS, on_cpu * (work / design.columns / WORK_OF_A_NUMBER_IN_NUMPY) ** 2
        )
        work += 0 if problem.pieces is None else (int(problem.pieces.calls) - 1) * problem.work
        work += sweep.sampler._work
        work += sum(map(np.size, jax.tree.leaves(sweep.proposal))) // 4  # its matrices multiply each point
        self._work_of_a_chunk = sweep.size * design.calls_per_index * work
        is_known = not problem.has_unknown_work and not problem.is_hosted
        self._between_pauses = _WORK_BEFORE_A_PAUSE // self._work_of_a_chunk * is_known  # chunks
        self._threads = _core_count() if on_cpu else 1  # whole chunks on each beat XLA's threads within one
        self._pool = ThreadPoolExecutor(self._threads, "jaxvr")  # it starts none until it is used

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: Any) -> None:
        self._pool.shutdown(wait=False)

    def sweep_to(self, length: int) -> Sweep:
        """Of the round that would take the streams to this length."""
        sweep = replace(self._sweep, start=Count.of(self._length), stop=Count.of(length))
        if sweep.sampler._prepares_in_jax:
            prepared = _prepare(replace(sweep, problem=sweep.problem.without_host()))
        else:
            prepared = sweep.with_host_key().prepare()
        group = max(sweep.group, least_group((length - self._length) * sweep.design.streams))
        return replace(sweep, prepared=prepared, group=group)

    def extend(self, length: int, show: Callable[[Round], Any] | None = None) -> Round:
        """Run a round. At each pause within it, `show` is told how it would have ended there."""
        sweep = self.sweep_to(length)
        streams, (done, stop) = int(sweep.streams), map(int, sweep.numbers())
        workers = self._workers(stop - done)
        at_once = self._evaluated_at_once(sweep, stop - done, workers)
        in_numpy = bool(at_once) and is_drawn_in_numpy(sweep, stop - done)
        tallies = [Tally.empty(sweep.design, sweep.bins, np.dtype(float) if at_once else None)] * workers
        # Workers take equal shares, and an interval needs streams of one length.
        share = at_once or 1
        unit = math.lcm(share * workers, streams if show else 1)
        while True:
            end = min(done + max(-(-self._between_pauses // unit), 1) * unit, stop)
            ranges = [(done + worker * share, end, workers * share) for worker in range(workers)]
            started = time.perf_counter()
            tallies = self._advanced(sweep, tallies, np.array(ranges, np.int32), at_once, in_numpy)
            if end == stop:
                break
            if self._mesh is None or jax.process_count() == 1:  # processes must agree on their pauses
                growth = min(_SECONDS_BETWEEN_PAUSES / (time.perf_counter() - started), _MOST_GROWTH)
                self._between_pauses = int((end - done) * growth)
            if show:
                show(self._close(self._total(tallies), Count.of(end // streams * sweep.size)))
            done = end
        self._tallies, self._length = [self._total(tallies)], length
        return self._close(self._tallies[0], sweep.stop)

    def _workers(self, chunks: int) -> int:
        """The threads or devices that share a round."""
        problem = self._sweep.problem
        if self._mesh is not None or problem.is_hosted:
            return 1 if self._mesh is None else self._mesh.size
        work = chunks * self._work_of_a_chunk * problem.most_work / problem.work
        has_open_loop = problem.has_unknown_work and not problem.has_callback  # which may take any time
        return self._threads if work > _WORK_FOR_THREADS or has_open_loop else 1

    def _evaluated_at_once(self, sweep: Sweep, chunks: int, workers: int) -> int:
        """The chunks in each call of the evaluator, if NumPy is to tally the round. Otherwise 0."""
        is_unknown, in_numpy = sweep.problem.has_unknown_work, is_drawn_in_numpy(sweep, chunks)
        most = chunks_at_once(sweep, in_numpy)
        is_short = chunks <= (_FEW_CHUNKS_OF_UNKNOWN_WORK if is_unknown else self._most_evaluations * most)
        if self._mesh is not None or not (is_short or in_numpy or sweep.problem.is_hosted):
            return 0
        most = min(most, max(_WORK_OF_AN_EVALUATION // self._work_of_a_chunk, 1))
        if is_unknown:  # a pause may be long in coming
            most = 1 if sweep.problem.has_callback else min(most, _CHUNKS_OF_AN_OPEN_LOOP)
        calls = -(-chunks // (most * workers)) * workers
        return -(-chunks // calls)

    def _advanced(
        self, sweep: Sweep, tallies: list[Tally], ranges: np.ndarray, at_once: int, in_numpy: bool
    ) -> list[Tally]:
        """Each tally, with the chunks in its range added."""
        if self._mesh is not None:
            found = _fetched(_on_each_device(self._mesh, add_chunks, sweep, stacked(tallies), ranges))
            return [jax.tree.map(itemgetter(device), found) for device in range(len(tallies))]

        def advanced(tally: Tally, numbers: np.ndarray) -> Tally:
            if jitted is not None:
                return _fetched(jitted(sweep, tally, numbers))
            for first in range(*numbers):
                count = min(at_once, numbers[1] - first)
                tally = add(tally, functools.partial(at_chunks, sweep, first, count, in_numpy))
            return tally

        jitted = None if at_once else _add_chunks.jitted_for(sweep)
        # A caller that only waits for a thread can be interrupted, even while a callback runs.
        if len(tallies) > 1 or (sweep.problem.has_unknown_work and not sweep.problem.is_hosted):
            return list(self._pool.map(_with_callers_settings(advanced), tallies, ranges))
        return [advanced(tallies[0], ranges[0])]

    def _total(self, tallies: list[Tally]) -> Tally:
        """With the earlier rounds, in float64. The peaks are many, and gain nothing by that."""
        own = [replace(to_host(replace(tally, peaks=None)), peaks=tally.peaks) for tally in tallies]
        return joined(*self._tallies, *own)


def _fetched(tally: Tally) -> Tally:
    return jax.tree.map(np.asarray, tally)


def _with_callers_settings(function: Callable[..., Any]) -> Callable[..., Any]:
    """For another thread, since each has its own."""
    config: Any = jax.config
    x64, device = config.jax_enable_x64, config.jax_default_device

    def run(*args: Any) -> Any:
        with jax.enable_x64(x64), jax.default_device(device), np.errstate(all="ignore"):
            return function(*args)

    return run


def _core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
