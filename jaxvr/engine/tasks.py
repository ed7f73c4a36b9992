"""Calling a user's Python function on many draws, here or through an executor, and losing no result."""

import concurrent.futures as futures
import math
import queue
import time
import traceback
import uuid
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

_NUMPY_DEFAULTS = {"divide": "warn", "over": "warn", "under": "ignore", "invalid": "warn", "call": None}
_FIRST_PENDING = 64


class Task(NamedTuple):
    """Calls that one worker makes in turn."""

    fn: Callable[..., Any]
    draws: list[Any]
    args: tuple[Any, ...]
    errstate: dict[str, Any]  # for `np.errstate`


class Outcome(NamedTuple):
    results: list[Any]  # of the calls before any error
    error: BaseException | None
    seconds: float
    is_placed: bool = True  # the error came from the call after those, and not from the executor


def callers_errstate() -> dict[str, Any]:
    return np.geterr() | {"call": np.geterrcall()}


def _perform(task: Task) -> Outcome:
    """An error is returned, so that the results before it are not lost."""
    results, started = [], time.perf_counter()
    try:
        with np.errstate(**task.errstate):
            for x in task.draws:
                result = task.fn(x, *task.args)
                results.append(result if isinstance(result, float) else jax.tree.map(_copied, result))
    except BaseException as error:
        return Outcome(results, error, 0)
    return Outcome(results, None, time.perf_counter() - started)


def _copied(leaf: Any) -> np.ndarray:
    """A model may reuse its buffer. What it masked is missing, so it becomes NaN."""
    if np.ma.is_masked(leaf) and leaf.dtype.kind in "biuf":
        return np.where(leaf.mask, np.nan, leaf.data)
    return np.array(leaf)


def _perform_in_a_worker(name: str, *fields: Any) -> Outcome:
    """Each task has a `name` of its own, since Dask would make one call for all tasks that look alike."""
    outcome = _perform(Task(*fields))
    if (error := outcome.error) is not None:  # pickling drops a traceback
        error.add_note("In the worker:\n" + "".join(traceback.format_tb(error.__traceback__)).rstrip())
    return outcome


class Workers:
    """Performs tasks, here or through an executor."""

    def __init__(self, executor: futures.Executor | None) -> None:
        self._executor = executor
        # Other executors, such as Dask's, cancel even a task that is running. So none of theirs is cancelled,
        # and they are given only a few times more than they have been seen to run at once.
        self._can_cancel = isinstance(executor, futures.ThreadPoolExecutor | futures.ProcessPoolExecutor)
        self._most_pending = math.inf if self._can_cancel else _FIRST_PENDING

    def perform(
        self, tasks: Iterator[tuple[np.ndarray, Task]], receive: Callable[[np.ndarray, Outcome], bool]
    ) -> None:
        """`receive(label, outcome)` is told of every task that ends. Once it returns False, no more begin.

        Those that have begun are paid for, so it waits for them. After Ctrl-C they are received as they end.
        """
        if self._executor is None:
            all(receive(label, _perform(task)) for label, task in tasks)
            return
        # For each task: its label, when it was submitted, and how many were pending then.
        pending: dict[futures.Future[Outcome], tuple[np.ndarray, float, int]] = {}
        ended: queue.SimpleQueue[futures.Future[Outcome]] = queue.SimpleQueue()

        def collect(future: futures.Future[Outcome]) -> bool:
            label, submitted, ahead = pending.pop(future)
            if future.cancelled():
                return receive(label, Outcome([], futures.CancelledError(), 0, is_placed=False))
            if (error := future.exception()) is not None:  # the worker died, or the task could not be sent
                return receive(label, Outcome([], error, 0, is_placed=False))
            if time.perf_counter() - submitted < 1.5 * future.result().seconds:  # it did not queue
                self._most_pending = max(self._most_pending, 3 * ahead)
            return receive(label, future.result())

        def cancel() -> None:
            for future in [future for future in pending if self._can_cancel and future.cancel()]:
                del pending[future]

        def wait(most: float) -> bool:
            """Until at `most` so many tasks are pending, or one fails."""
            while len(pending) > most or not ended.empty():
                if (future := ended.get()) in pending and not collect(future):
                    return False
            return True

        try:
            try:
                for label, task in tasks:
                    if not wait(self._most_pending - 1):
                        break
                    future = self._executor.submit(
                        _perform_in_a_worker, uuid.uuid4().hex, *_for_a_worker(task)
                    )
                    pending[future] = label, time.perf_counter(), len(pending)
                    future.add_done_callback(ended.put)
                else:
                    wait(0)
            except Exception as error:  # the executor takes no more tasks
                receive(label, Outcome([], error, 0, is_placed=False))
            cancel()
            while pending:
                wait(0)
        finally:
            cancel()
            for future in list(pending):
                future.add_done_callback(collect)


def _for_a_worker(task: Task) -> Task:
    """It keeps its own `np.errstate`, but for what the caller has changed."""
    changed = {name: mode for name, mode in task.errstate.items() if mode != _NUMPY_DEFAULTS[name]}
    return task._replace(errstate=changed)
