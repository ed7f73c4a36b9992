"""Pictures of results and of samples. Each draws on `ax`, or on a new figure, and returns the axes."""

try:
    import matplotlib  # noqa: F401
except ImportError as error:
    raise ImportError("jaxvr.plot needs matplotlib. Install it with `pip install matplotlib`.") from error

from jaxvr.plot.results import comparison, convergence, descent
from jaxvr.plot.samples import control, density, regression, weights
from jaxvr.plot.tails import levels, tail

__all__ = [
    "comparison",
    "control",
    "convergence",
    "density",
    "descent",
    "levels",
    "regression",
    "tail",
    "weights",
]
