"""Where a plot is drawn."""

from matplotlib import pyplot as plt
from matplotlib.axes import Axes

from jaxvr._support.checks import describe


def axes_or_new(ax: Axes | None) -> Axes:
    """Call this after checking the data, so that an error leaves no empty figure open."""
    if ax is None:
        return plt.subplots(layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise TypeError(f"ax must be one matplotlib Axes, not {describe(ax)}.")
    return ax
