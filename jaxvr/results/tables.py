"""Laying out figures as text."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np


def numbers_of(tree: Any) -> np.ndarray:
    """Every number in a pytree, as one float64 vector."""
    return np.concatenate([np.asarray(leaf, float).ravel() for leaf in jax.tree.leaves(tree)])


def labels_of(tree: Any) -> list[str]:
    """Where each of `numbers_of(tree)` sits. A lone number has an empty label.

    >>> labels_of({"call": np.zeros(2), "put": 0.0})
    ['call[0]', 'call[1]', 'put']
    """
    return [
        jax.tree_util.keystr(path, simple=True, separator=".") + (str(list(index)) if index else "")
        for path, leaf in jax.tree.leaves_with_path(tree)
        for index in np.ndindex(np.shape(leaf))
    ]


def format_ratio(ratio: float) -> str:
    """
    >>> format_ratio(1.2391), format_ratio(2704.3), format_ratio(1.1e22)
    ('1.24', '2,704', '1.1e+22')
    """
    if np.isnan(ratio):
        return "?"
    return f"{ratio:,.0f}" if 100 <= ratio < 1e6 else f"{ratio:.3g}"


def format_table(header: Sequence[str], rows: Sequence[Sequence[str]], left: Sequence[str]) -> str:
    """Aligned columns, to the right unless named in `left`. Columns with no entries are left out."""
    columns = []
    for title, *cells in zip(header, *rows, strict=True):
        if any(cells):
            pad, width = str.ljust if title in left else str.rjust, max(map(len, [title, *cells]))
            columns.append([pad(cell, width) for cell in (title, *cells)])
    return "\n".join("  ".join(line).rstrip() for line in zip(*columns, strict=True))
