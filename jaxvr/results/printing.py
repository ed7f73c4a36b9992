"""Numbers printed to the digits that their error supports."""

import math
from typing import Any

import jax
import numpy as np

from jaxvr.results.status import Status
from jaxvr.results.tables import format_table, labels_of, numbers_of

MOST_IN_A_LINE = 12
_ROWS_AT_EACH_END = 4


def plus_minus(value: float, half_width: float) -> str:
    """`value ± half_width`, rounded to the half-width's first digit, or its second after a 1 or a 2.

    >>> plus_minus(5.857494, 0.0000512), plus_minus(8.8417e-5, 1.21e-6)
    ('5.85749 ± 0.00005', '(8.84 ± 0.12)e-05')
    >>> plus_minus(9.9999e-5, 6e-5), plus_minus(-1e-11, 1.8e-8)
    ('(1.0 ± 0.6)e-04', '(0.0 ± 1.8)e-08')
    """
    if not (math.isfinite(value) and math.isfinite(half_width) and half_width > 0):
        return f"{value:.7g} ± {half_width:.2g}"
    last_digit = math.floor(math.log10(half_width / 3))
    exponent = math.floor(math.log10(round(max(abs(value), half_width), -last_digit)) + 1e-12)
    if -4 < exponent < 8:
        decimals = max(-last_digit, 0)
        return f"{value:z.{decimals}f} ± {half_width:.{decimals}f}"
    decimals, unit = exponent - last_digit, 10.0**exponent
    return f"({value / unit:z.{decimals}f} ± {half_width / unit:.{decimals}f})e{exponent:+03d}"


def format_intervals(values: Any, lows: Any, highs: Any) -> str:
    """A number, an array or a pytree of them, each with its interval."""
    return repr(jax.tree.map(lambda *leaves: _Verbatim(_format_array(*leaves)), values, lows, highs))


def format_outputs(values: Any, lows: Any, highs: Any, flags: Any, level: float) -> str:
    """A table of the first and last few of many outputs."""
    labels, codes = labels_of(values), numbers_of(flags).astype(int)
    numbers = np.stack([numbers_of(tree) for tree in (values, lows, highs)], axis=1)
    name = lambda code: str(Status(int(code)).name) if code else ""
    row = lambda at: (labels[at], _format_interval(*numbers[at].tolist()), name(codes[at]))
    rows = [*map(row, range(_ROWS_AT_EACH_END)), ("...", "", ""), *map(row, range(-_ROWS_AT_EACH_END, 0))]
    note = f" [{name(np.bitwise_or.reduce(codes))} in {np.count_nonzero(codes):,}]" if codes.any() else ""
    table = format_table(("output", "value", "flags"), rows, left=("output", "flags"))
    return f"{len(codes):,} outputs ({100 * level:g}%){note}\n{table}"


def _format_array(*arrays: Any) -> str:
    numbers = np.stack([np.asarray(array, float).ravel() for array in arrays], axis=1)
    indices = np.arange(len(numbers)).reshape(np.shape(arrays[0]))
    formatter: Any = {"int": lambda index: _format_interval(*numbers[index].tolist())}
    return np.array2string(
        indices, formatter=formatter, separator=", ", threshold=MOST_IN_A_LINE, max_line_width=100
    )


def _format_interval(centre: float, low: float, high: float) -> str:
    reaches = sorted([centre - low, high - centre])
    if reaches[1] > 2 * reaches[0]:  # too lopsided for one half-width to describe
        relative = abs(centre) / reaches[1]
        digits = math.ceil(math.log10(relative)) + 2 if 10 < relative < math.inf else 3
        return f"{centre:.{digits}g} in [{low:.{digits}g}, {high:.{digits}g}]"
    return plus_minus(centre, (high - low) / 2)


class _Verbatim(str):
    def __repr__(self) -> str:
        return str(self)


def brief(tree: Any) -> str:
    """Show a pytree of arrays in a line, with a few digits of a few entries of each."""

    def shown(leaf: Any) -> str:
        return np.array2string(np.asarray(leaf), precision=4, threshold=8, separator=", ")

    return repr(jax.tree.map(shown, tree)).replace("'", "")
