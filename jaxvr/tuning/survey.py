"""The tuner's first stage: plain Sobol points and a look at the tails, and what those show of the target."""

from typing import NamedTuple

import numpy as np

from jaxvr._support.arrays import Array, by_rows, namespace, top_indices
from jaxvr._support.linalg import normalized
from jaxvr.tuning.budget import Budget
from jaxvr.tuning.look import PROBE_STAGES, STAGES, Draws, Look, look
from jaxvr.tuning.pilot import Pilot
from jaxvr.tuning.targets import Mean, Target, effective_share
from jaxvr.tuning.trials import plain_draws

_RARE = 0.05  # the effective share of plain draws, below which they have little to say


class Survey(NamedTuple):
    target: Target
    plain: Draws
    tails: Look
    probes: Draws
    importances: Array  # what each of the look's weighted draws adds to the outputs together. They sum to 1
    shares: Array  # the effective share of the plain draws, for each output
    is_rare: Array
    calls: int

    def typical(self, count: int) -> tuple[Draws, Array]:
        """Return draws at which to take gradients, and whether each adds anything to the answer.

        They are plain draws, or if those say little, the ones that make most of the answer.
        """
        last = np.arange(-count, 0) % len(self.importances)
        chosen = namespace(self.importances).where(self.is_rare, top_indices(self.importances, count), last)
        return self.tails.draws.part(chosen), self.importances[chosen] > 0


def survey(pilot: Pilot, budget: Budget, target: Target) -> Survey:
    """Evaluate plain Sobol points, look at the tails, and move the target on by what they show."""
    plain = plain_draws(pilot, budget)
    target = target.after_plain(plain.values, plain.log_weights)
    tails = look(pilot, target, plain, budget.chains)
    target = target.after_look(tails.draws.values, tails.draws.log_weights)
    probe_count = PROBE_STAGES * budget.chains
    terms = target.terms(tails.draws.values, tails.draws.log_weights)

    def weighed(rows: slice) -> tuple[Array, Array]:
        magnitudes = pilot.xp.abs(terms[rows])
        return normalized(magnitudes).sum(axis=0)[None], effective_share(magnitudes[:, probe_count:])

    importances, shares = by_rows(weighed, terms[: len(terms) - pilot.problem.control_count])
    is_rare = pilot.xp.all(shares < _RARE)
    if isinstance(target, Mean):
        is_rare &= target.is_uneven.all()
    return Survey(
        target=target,
        plain=plain,
        tails=tails,
        probes=tails.draws.part(slice(probe_count)),
        importances=normalized(importances.sum(axis=0)),
        shares=shares,
        is_rare=is_rare,
        calls=budget.trial_calls + STAGES * budget.chains,
    )
