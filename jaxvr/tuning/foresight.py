"""What a trial foretells of a direct run for a mean: how long it will be, and how many digits it needs."""

import numpy as np

from jaxvr._support.arrays import float_dtype, library_settings
from jaxvr._support.linalg import safe_divide
from jaxvr.engine.driver import calls_worth_a_round
from jaxvr.engine.problem import Problem
from jaxvr.engine.schedule import Request
from jaxvr.engine.stopping import FASTEST_RATE
from jaxvr.proposals.tuned import SHIFT
from jaxvr.tuning.ranking import Goal
from jaxvr.tuning.targets import Mean
from jaxvr.tuning.tuner import Tuning

_LEAST_ROUND = 4096  # calls
_MOST_FORESEEN = 2**16  # calls in a first round, as a short trial shows that they are needed
_MARGIN = 6  # on the likely calls: both errors are noisy, and a round is cut down to a power of two
_DISTORTION = 2.0**-23  # of the variance of a normal that is made and rotated in float32
_HARMLESS_BIAS = 0.25  # in standard errors


@library_settings()
def first_round(tuning: Tuning, request: Request, problem: Problem) -> int:
    """Return the draws that even the fastest convergence needs, or enough to make the first round the last.

    The second is a guess, and is held to the calls that cost less than a further round would.
    """
    if request.tolerance is None:
        return 0
    trial = tuning.trial
    errors = Goal(request.n, request.tolerance, _baseline(tuning)).half_widths(trial) / 2
    likely = np.nan_to_num(np.max(safe_divide(trial.variances * trial.sizes**2, errors**2)), posinf=0)
    least = min(tuning.trial_calls * (likely / tuning.trial_calls) ** (0.5 / FASTEST_RATE), _MOST_FORESEEN)
    calls = max(least, min(_MARGIN * likely, calls_worth_a_round(problem)))
    return int(calls if tuning.pieces is None else calls / tuning.pieces.calls)


@library_settings()
def single_precision_bias(
    tuning: Tuning, request: Request, problem: Problem, first_round: int
) -> np.ndarray | None:
    """Bound the bias that float32 points would leave in a float64 run. Return None if it could matter.

    A relative error δ in the variances of d normals moves a mean by at most δ √(d/2) standard deviations, by
    the inequality of Cauchy and Schwarz. A mixture may be narrower than float32 allows, and is left out.
    """
    is_only_drawn = not (problem.is_hosted or problem.has_callback or problem.space.seeds)
    if float_dtype() == np.float32 or tuning.proposal.shares[SHIFT] < 1 or not is_only_drawn:
        return None
    trial = tuning.trial
    deviations = trial.sizes * np.sqrt(trial.independent + trial.unseen)
    biases = _DISTORTION * (problem.space.dim / 2) ** 0.5 * deviations

    of_the_trial = trial.sizes * np.sqrt(trial.variances / tuning.trial_calls)
    calls = request.n if request.tolerance is None else max(first_round, _LEAST_ROUND)
    errors = of_the_trial * (tuning.trial_calls / calls) ** FASTEST_RATE
    if request.tolerance is not None:
        relative, absolute = request.tolerance
        least_values = np.abs(_baseline(tuning) + trial.means) - 4 * of_the_trial
        errors = np.minimum(errors, np.maximum(relative * least_values, absolute) / 4)
    return biases if np.all(biases <= _HARMLESS_BIAS * errors) else None


def _baseline(tuning: Tuning) -> np.ndarray:
    """Return the outputs' baseline."""
    assert isinstance(tuning.search.target, Mean)
    return np.asarray(tuning.search.target.baseline[: len(tuning.trial.sizes)])
