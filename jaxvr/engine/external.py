"""`External`: a model that JAX cannot trace, and the care that its costly calls deserve."""

import collections
import concurrent.futures
import contextlib
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from jaxvr._support.checks import check_callable, describe
from jaxvr._support.pytree import is_traced
from jaxvr.engine.calls import Calls, emptied  # the first release pickled Calls under this module
from jaxvr.engine.hosted import Source, as_draws, as_rows, outputs_like
from jaxvr.engine.progress import new_bar
from jaxvr.engine.tasks import Outcome, Task, Workers, callers_errstate
from jaxvr.moments.outputs import Outputs

P = ParamSpec("P")
T = TypeVar("T")

_MOST_IN_A_TASK = 256  # draws in one call of a vectorized model, or in one task of any other
_SECONDS_OF_A_TASK = 0.05

NOT_TRACEABLE = (
    "An External model runs in Python, so it can serve only as the model of a direct call, and not under "
    "jit, vmap or grad. Loop over keys in Python; or wrap the function in jax.pure_callback instead."
)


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


class _Running(Source):
    """An `External` in the course of one estimator's call.

    Equal draws, as of a discrete input, are separate calls, since a model may have noise of its own. So a
    call that is known already stands for one of them.
    """

    def __init__(self, model: External, bar: Any) -> None:
        self._model, self.bar, self._per_task = model, bar, 1
        self._workers, self._errstate = Workers(model.executor), callers_errstate()
        self._known: dict[bytes, collections.deque[np.ndarray]] = {}  # paid for, and not yet used
        earlier = model._reuse or Calls()
        self.outputs, self._is_shaped = earlier._outputs, bool(earlier)
        self._start_from(earlier)

    def values(self, rows: np.ndarray) -> np.ndarray:
        x = as_draws(self.space, rows)
        rows, self._calls._x_like = as_rows(x), emptied(x)
        if not self._is_shaped:
            self._learn_outputs(x, rows)
        values, is_new = np.empty((len(rows), self.outputs.size)), np.ones(len(rows), bool)
        for place, row in enumerate(rows if self._known else ()):
            if known := self._known.get(row.tobytes()):
                values[place], is_new[place] = known.popleft(), False

        def keep(places: np.ndarray, new: np.ndarray) -> None:
            values[places] = new
            self._calls._add(rows[places], new)
            if self.bar is not None:
                self.bar.update(len(places))

        keep(np.flatnonzero(~is_new), values[~is_new])
        self._call(x, np.flatnonzero(is_new), keep)
        return values

    def start_again(self) -> None:
        """The estimator will ask for the same draws."""
        self._start_from(self._calls)

    def keep_unused(self) -> None:
        """After an error, so that `.calls` holds all that was paid for."""
        size = None if self._calls._x_like is None else as_rows(self._calls._x_like).shape[1]
        unused = [(np.frombuffer(row), value) for row, values in self._known.items() for value in values]
        if unused := [(row, value) for row, value in unused if len(row) == size]:
            self._calls._add(*map(np.array, zip(*unused, strict=True)))

    def _start_from(self, earlier: Calls) -> None:
        for rows, values in earlier._parts:
            for row, value in zip(rows, values, strict=True):
                self._known.setdefault(row.tobytes(), collections.deque()).append(value)
        self._calls = self._model.calls = Calls()
        self._calls._x_like, self._calls._outputs = earlier._x_like, self.outputs

    def _learn_outputs(self, x: Any, rows: np.ndarray) -> None:
        guess, known = self.outputs, self._known.setdefault(rows[0].tobytes(), collections.deque())
        self._call(x, np.arange(1), lambda _, new: known.extend(new))
        if self.outputs != guess:
            raise _Reshaped

    def _call(self, x: Any, places: np.ndarray, keep: Callable[[np.ndarray, np.ndarray], None]) -> None:
        """`keep(places, values)` is told of every call that succeeds, even if another fails."""
        is_vectorized, failures = self._model.vectorized, []
        at = lambda places: jax.tree.map(lambda leaf: leaf[places], x)

        def receive(own: np.ndarray, outcome: Outcome) -> bool:
            results, error, lead = outcome.results, outcome.error, own.shape * is_vectorized
            if results and not self._is_shaped:
                with contextlib.suppress(TypeError):  # then it does not fit either
                    self.outputs = self._calls._outputs = outputs_like("", results[0], len(lead))
                    self._is_shaped = True
            fits, failed = _fit(results, self.outputs, lead), len(results)
            if good := list(itertools.compress(results, fits)):
                keep(own if lead else own[: len(fits)][fits], _as_values(good, is_vectorized))
            if not fits.all():
                failed = int(np.argmin(fits))
                error = _misfit(results[failed], self.outputs if self._is_shaped else None, lead)
            if error is None:
                rate = len(own) / (outcome.seconds + 1e-9)
                self._per_task = int(min(1 + _SECONDS_OF_A_TASK * rate, _MOST_IN_A_TASK))
            else:
                is_one = outcome.is_placed and not lead
                failures.append(_placed(error, at(own[failed] if is_one else own), is_one))
            return not failures

        self._workers.perform(self._tasks(at, places), receive)
        if failures:
            raise failures[0]

    def _tasks(
        self, at: Callable[[np.ndarray], Any], places: np.ndarray
    ) -> Iterator[tuple[np.ndarray, Task]]:
        """A vectorized model's rounding may depend on its number of draws, so no clock chooses that."""
        model = self._model
        while len(places):
            own, places = np.split(places, [_MOST_IN_A_TASK if model.vectorized else self._per_task])
            leaves, structure = jax.tree.flatten(at(own))
            each = [leaves] if model.vectorized else zip(*leaves, strict=True)
            draws = [jax.tree.unflatten(structure, draw) for draw in each]
            yield own, Task(model.fn, draws, self.args, self._errstate)


def _fit(results: list[Any], outputs: Outputs, lead: tuple[int, ...]) -> np.ndarray:
    """Whether each result is real and shaped like `outputs`, after the axes `lead`."""
    is_scalar = outputs.shapes == ((),) and jax.tree_util.treedef_is_leaf(outputs.structure) and not lead
    wanted = [lead + shape for shape in outputs.shapes]

    def fits(result: Any) -> bool:
        leaves, structure = jax.tree.flatten(result)
        is_real = all(np.asarray(leaf).dtype.kind in "biuf" for leaf in leaves)
        return is_real and structure == outputs.structure and list(map(np.shape, leaves)) == wanted

    return np.array([(is_scalar and isinstance(result, float)) or fits(result) for result in results], bool)


def _as_values(results: list[Any], is_vectorized: bool) -> np.ndarray:
    return as_rows(results[0] if is_vectorized else jax.tree.map(lambda *leaves: np.array(leaves), *results))


def _misfit(result: Any, outputs: Outputs | None, lead: tuple[int, ...]) -> Exception:
    if outputs is None:
        return TypeError(f"fn must return a real number, an array or a pytree of them, not {result!r:.200}.")
    found = jax.tree.map(lambda leaf: f"{np.asarray(leaf).dtype}{list(np.shape(leaf))}", result)
    rule = f"a first axis for its {lead[0]} draws, and otherwise " if lead else ""
    return ValueError(
        f"fn must return real numbers with {rule}the same shape on every call, which is "
        f"{outputs.structure.unflatten(lead + shape for shape in outputs.shapes)}, but it returned {found}."
    )


def _placed(error: BaseException, point: Any, is_one: bool) -> BaseException:
    """With the draw that caused it, or several among which one did."""
    with contextlib.suppress(AttributeError), np.printoptions(floatmode="unique", threshold=100):
        error.add_note(
            f"The External model was at {'x' if is_one else 'one of the draws x'} = {point!r}, which "
            "is this error's .point. To go on without repeating the calls made so far, run again with "
            "External(fn, reuse=model.calls)."
        )
        error.point = point  # type: ignore[attr-defined]
    return error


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
                try:
                    return estimator(*args, **kwargs)
                except _Reshaped:
                    for source in running:
                        source.start_again()
                except BaseException:
                    for source in running:
                        source.keep_unused()
                    raise

    return wrapper
