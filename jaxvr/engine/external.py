"""`External`: a model that JAX cannot trace, and the care that its costly calls deserve."""

import concurrent.futures
import contextlib
import functools
import time
import traceback
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, ParamSpec, TypeVar

import jax
import numpy as np

from jaxvr._support.checks import check_callable, describe
from jaxvr._support.pytree import is_traced
from jaxvr.engine.hosted import Source, as_draws, as_rows, outputs_like
from jaxvr.engine.progress import new_bar
from jaxvr.inputs import InputSpace
from jaxvr.moments.outputs import Outputs

P = ParamSpec("P")
T = TypeVar("T")

_PIECE = 256  # points in one call of a vectorized model, and the most in one task of any other
_SECONDS_OF_A_TASK = 0.05
_MOST_KEPT = 2**28  # bytes of points and values

NOT_TRACEABLE = (
    "An External model runs in Python, so it can serve only as the model of a direct call, and not under "
    "jit, vmap or grad. Loop over keys in Python; or wrap the function in jax.pure_callback instead."
)


class Calls:
    """The points at which a model was called, and its values, each with a first axis over calls."""

    def __init__(self) -> None:
        self._rows: list[np.ndarray] = []
        self._values: list[np.ndarray] = []
        self._bytes = 0
        self._space: Any = None
        self._outputs: Any = None

    def __len__(self) -> int:
        return sum(map(len, self._rows))

    @property
    def x(self) -> Any:
        return as_draws(self._space, np.vstack(self._rows)) if self._rows else None

    @property
    def y(self) -> Any:
        if not self._rows:
            return None
        columns = self._outputs.unflatten(np.vstack(self._values).T)
        return jax.tree.map(lambda leaf: np.moveaxis(leaf, -1, 0), columns)

    def _add(self, rows: np.ndarray, values: np.ndarray) -> None:
        if self._bytes < _MOST_KEPT:
            self._rows.append(rows)
            self._values.append(values)
            self._bytes += rows.nbytes + values.nbytes

    def _by_point(self) -> dict[bytes, np.ndarray]:
        blocks = zip(self._rows, self._values, strict=True)
        return {row.tobytes(): value for block in blocks for row, value in zip(*block, strict=True)}


class External:
    """A model that JAX cannot trace: NumPy code, a solver, or another program.

    `fn(x, *args)` gets NumPy arrays in float64, and `args` as they were given. It is called `.n` times.

    Args:
        fn: One draw of the model. It returns a number, an array or a pytree.
        vectorized: `fn` takes up to 256 draws along a first axis, and returns their values likewise.
        executor: Any `concurrent.futures.Executor`, to make calls side by side. No answer depends on it.
        reuse: The `.calls` of an earlier `External` of the same function and `args`. They are not made again.

    `.calls` has the points `.x` and values `.y` of the latest run, even if it ended in an error or Ctrl-C.
    An exception in `fn` comes back with the draw that caused it, as `.point`.

    >>> import jax, jaxvr, math
    >>> model = jaxvr.External(lambda z: math.cos(z[0]))
    >>> round(float(jaxvr.estimate(jax.random.key(0), model, 1, 1024, sampler=jaxvr.Sobol())), 1)
    0.6
    """

    def __init__(
        self,
        fn: Callable[..., Any],
        *,
        vectorized: bool = False,
        executor: concurrent.futures.Executor | None = None,
        reuse: Calls | None = None,
    ) -> None:
        check_callable("fn", fn)
        if executor is not None and not isinstance(executor, concurrent.futures.Executor):
            hint = " Pass its .get_executor()." if hasattr(executor, "get_executor") else ""
            raise TypeError(
                f"executor must be a concurrent.futures.Executor, not {describe(executor)}.{hint}"
            )
        if reuse is not None and not isinstance(reuse, Calls):
            raise TypeError(f"reuse must be the .calls of an External, not {describe(reuse)}.")
        self.fn, self.vectorized, self.executor, self._reuse = fn, bool(vectorized), executor, reuse
        self.calls = Calls()

    def __call__(self, x: Any, *args: Any) -> Any:
        if is_traced((x, args)):
            raise TypeError(NOT_TRACEABLE)
        return self.fn(x, *args)


class _Reshaped(Exception):
    """The first call has shown that the outputs are not those that the estimator was set up for."""


class _Outcome(NamedTuple):
    results: list[Any]
    error: BaseException | None
    seconds: float


def _call_each(fn: Callable[..., Any], draws: list[Any], args: tuple[Any, ...], is_remote: bool) -> _Outcome:
    """An error is returned, so that the results before it are not lost."""
    results, started = [], time.perf_counter()
    try:
        for x in draws:
            result = fn(x, *args)
            results.append(result if isinstance(result, float) else jax.tree.map(np.array, result))
    except BaseException as error:
        if is_remote:  # pickling drops a traceback
            error.add_note("In the worker:\n" + "".join(traceback.format_tb(error.__traceback__)).rstrip())
        return _Outcome(results, error, 0)
    return _Outcome(results, None, time.perf_counter() - started)


class _Running(Source):
    """An `External` in the course of one estimator's call."""

    def __init__(self, model: External, bar: Any) -> None:
        self._model, self.bar, self._per_task, self._is_shaped = model, bar, 1, False
        self.outputs = outputs_like("", 0.0)
        self._known = {} if model._reuse is None else model._reuse._by_point()
        if self._known and model._reuse is not None:
            self.outputs, self._is_shaped = model._reuse._outputs, True
        self._calls = model.calls = Calls()

    def values(self, rows: np.ndarray) -> np.ndarray:
        self._calls._space, self._calls._outputs = self.space, self.outputs
        if not self._is_shaped:
            self._learn_outputs(rows[:1])
        values, is_new = np.empty((len(rows), self.outputs.size)), np.ones(len(rows), bool)
        for place, row in enumerate(rows if self._known else ()):
            if (known := self._known.pop(row.tobytes(), None)) is not None:
                values[place], is_new[place] = known, False

        def keep(places: np.ndarray, results: list[Any] | None) -> None:
            if results is not None:
                values[places] = self._as_rows(results, rows[places])
            self._calls._add(rows[places], values[places])
            if self.bar is not None:
                self.bar.update(len(places))

        if not is_new.all():
            keep(np.flatnonzero(~is_new), None)
        self._evaluate(rows, np.flatnonzero(is_new), keep)
        return values

    def start_again(self) -> None:
        """The estimator will ask for the same points."""
        self._known |= self._calls._by_point()
        self._calls = self._model.calls = Calls()

    def _learn_outputs(self, row: np.ndarray) -> None:
        guess = self.outputs

        def keep(_: np.ndarray, results: list[Any]) -> None:
            self.outputs = outputs_like("What fn returns", results[0], self._model.vectorized)
            self._known[row.tobytes()] = self._as_rows(results, row)[0]

        self._evaluate(row, np.arange(1), keep)
        self._is_shaped = True
        if self.outputs != guess:
            raise _Reshaped

    def _evaluate(self, rows: np.ndarray, places: np.ndarray, keep: Callable[..., None]) -> None:
        """`keep(places, results)` is told of every call that ends, even if another then fails."""
        model, failures = self._model, []

        def receive(task: np.ndarray, outcome: _Outcome) -> None:
            done = len(task) * len(outcome.results) if model.vectorized else len(outcome.results)
            if done:
                keep(task[:done], outcome.results)
            if outcome.error is not None:
                failures.append(self._placed(outcome.error, rows[task[done:]], not model.vectorized))
            else:
                self._per_task = int(np.clip(_SECONDS_OF_A_TASK * done / (outcome.seconds + 1e-9), 1, _PIECE))

        work = lambda task: (model.fn, self._arguments(rows[task]), self.args, model.executor is not None)
        if model.executor is None:
            for task in self._tasks(places):
                receive(task, _call_each(*work(task)))
                if failures:
                    raise failures[0]
            return

        pending: dict[concurrent.futures.Future[_Outcome], np.ndarray] = {}

        def collect(future: concurrent.futures.Future[_Outcome]) -> None:
            task = pending.pop(future)
            if (error := future.exception()) is None:
                receive(task, future.result())
            else:  # the worker died, or the task could not be sent
                failures.append(self._placed(error, rows[task], False))

        try:
            for task in self._tasks(places):
                pending[model.executor.submit(_call_each, *work(task))] = task
            for future in concurrent.futures.as_completed(list(pending)):
                collect(future)
                if failures:
                    break
        finally:  # calls that have begun are paid for, so wait for them, unless it is Ctrl-C that asks
            for future in [
                future for future in pending if not future.cancel() and (failures or future.done())
            ]:
                with contextlib.suppress(concurrent.futures.CancelledError):
                    collect(future)
        if failures:
            raise failures[0]

    def _tasks(self, places: np.ndarray) -> Iterator[np.ndarray]:
        """A vectorized model's rounding may depend on its batch, so the clock must not choose that."""
        while len(places):
            size = _PIECE if self._model.vectorized else self._per_task
            yield places[:size]
            places = places[size:]

    def _arguments(self, rows: np.ndarray) -> list[Any]:
        draws = as_draws(self.space, rows)
        if self._model.vectorized:
            return [draws]
        leaves, structure = jax.tree.flatten(draws)
        return [jax.tree.unflatten(structure, draw) for draw in zip(*leaves, strict=True)]

    def _as_rows(self, results: list[Any], rows: np.ndarray) -> np.ndarray:
        outputs, lead = self.outputs, rows.shape[:1] * self._model.vectorized
        is_scalar = outputs.shapes == ((),) and jax.tree_util.treedef_is_leaf(outputs.structure)
        if is_scalar and not lead and all(isinstance(result, float) for result in results):
            return np.array(results)[:, None]
        wanted = [lead + shape for shape in outputs.shapes]
        for place, result in enumerate(results):
            leaves, structure = jax.tree.flatten(result)
            is_real = all(np.asarray(leaf).dtype.kind in "biuf" for leaf in leaves)
            if structure != outputs.structure or list(map(np.shape, leaves)) != wanted or not is_real:
                if place:
                    self._calls._add(rows[:place], self._as_rows(results[:place], rows[:place]))
                raise self._placed(_changed(result, outputs, wanted, lead), rows[place:], not lead)
        return as_rows(jax.tree.map(lambda *leaves: np.array(leaves), *results), outputs)

    def _placed(self, error: BaseException, rows: np.ndarray, is_first: bool) -> BaseException:
        """With the point that caused it: the first of `rows`, or else one among them."""
        point = _first(self.space, rows) if is_first else as_draws(self.space, rows)
        with contextlib.suppress(AttributeError), np.printoptions(floatmode="unique", threshold=100):
            error.add_note(
                f"The External model was at {'x' if is_first else 'one of the draws x'} = {point!r}, which "
                "is this error's .point. To go on without repeating the calls made so far, run again with "
                "External(fn, reuse=model.calls)."
            )
            error.point = point  # type: ignore[attr-defined]
        return error


def _first(space: InputSpace, rows: np.ndarray) -> Any:
    return jax.tree.map(lambda leaf: leaf[0], as_draws(space, rows[:1]))


def _changed(
    result: Any, outputs: Outputs, wanted: list[tuple[int, ...]], lead: tuple[int, ...]
) -> ValueError:
    found = jax.tree.map(lambda leaf: f"{np.asarray(leaf).dtype}{list(np.shape(leaf))}", result)
    rule = f"a first axis for its {lead[0]} draws, and otherwise " if lead else ""
    return ValueError(
        f"fn must return real numbers with {rule}the same shape on every call, which is "
        f"{outputs.structure.unflatten(wanted)}, but it returned {found}."
    )


def takes_external(estimator: Callable[P, T]) -> Callable[P, T]:
    """Lets an estimator's model, or each in a list, be `External`.

    Only a call can show what such a model returns, and none may be wasted. So the estimator expects one
    number, and starts again if its first point, whose value is kept, shows otherwise.
    """

    @functools.wraps(estimator)
    def wrapper(*args: Any, **kwargs: Any) -> T:
        members = lambda value: value if isinstance(value, list | tuple) else [value]
        has_external = lambda value: any(isinstance(member, External) for member in members(value))
        models = {name: kwargs[name] for name in ("f", "score", "loss") if name in kwargs}
        if not any(map(has_external, [*args[1:2], *models.values()])):
            return estimator(*args, **kwargs)
        running: list[_Running] = []
        with new_bar(unit=" calls") if kwargs.get("progress") else contextlib.nullcontext() as bar:

            def started(value: Any) -> Any:
                if isinstance(value, list | tuple):
                    return list(map(started, value))
                if isinstance(value, External):
                    running.append(value := _Running(value, bar))
                return value

            args = (*args[:1], *map(started, args[1:2]), *args[2:])
            kwargs |= {name: started(value) for name, value in models.items()}
            while True:
                with contextlib.suppress(_Reshaped):
                    return estimator(*args, **kwargs)
                for source in running:
                    source.start_again()

    return wrapper
