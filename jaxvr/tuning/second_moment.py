"""What weighted draws show of the second moment of importance sampling.

With the draws held fixed, that moment is a smooth function of any other proposal's parameters, even for an
indicator. Values have a row for each output, and a column for each draw.
"""

from jaxvr._support.arrays import Array, logsumexp, namespace
from jaxvr._support.linalg import safe_divide

LEAST_DRAWS = 100
MOST_DRAWS = 2**24  # a stage is held in memory
STEPS_PER_STAGE = 200


def log_sizes_of(values: Array, log_weights: Array, temperature: Array | float = 1.0) -> tuple[Array, Array]:
    """Return log |f| for each draw, and each output's mass: the log of its tempered sum of |f|·p/q.

    Several outputs are each divided by their mass, so that all get the same relative accuracy.
    """
    xp = namespace(values, log_weights)
    logs = xp.log(abs(values))
    log_masses = temperature * logsumexp((logs + log_weights) / temperature, axis=1)
    if len(values) == 1:
        return logs[0], log_masses
    relative = xp.where(values != 0, logs - log_masses[:, None], logs)
    return logsumexp(2 * relative, axis=0) / 2, log_masses


def variance_ratios(values: Array, log_weights: Array) -> Array:
    """Return each output's variance under plain draws, over its variance under these weighted ones."""
    xp = namespace(values, log_weights)
    weighted = xp.where(values != 0, values * xp.exp(log_weights), 0)
    scale = xp.max(abs(weighted), axis=1)  # since the square of a rare event's chance underflows
    weighted = safe_divide(weighted, scale[:, None])
    plain = xp.mean(weighted * values, axis=1) - scale * xp.mean(weighted, axis=1) ** 2
    return safe_divide(plain, xp.var(weighted, axis=1) * scale, 1)
