"""How large each stage of the tuner is. The sizes are fixed before any call, so they can be compiled in."""

from typing import NamedTuple

from jaxvr.engine.schedule import floor_power_of_two
from jaxvr.samplers.orthogonal import FEW_COLUMNS, work_of_a_rotation
from jaxvr.tuning.look import STAGES
from jaxvr.tuning.pilot import Pilot
from jaxvr.tuning.work import Work

DEFAULT_CALLS = 50_000
LEAST_CALLS = 1_000
SCRAMBLES = 8  # in a trial
MEMORY = 8  # rounds whose draws a fit uses

_PLANNED_FOR_A_TOLERANCE = 2**17
_NUMBERS_IN_A_BATCH = 2**17  # of points' coordinates, or of their values
_NUMBERS_IN_A_ROUND = 2**20
_NUMBERS_IN_THE_AXES = 2**15  # a mixture's density costs so many operations a draw
_MOST_RANK = 32
_MOST_COMPONENTS = 48
_MOST_DENSE = 128
_MOST_MAPPED = 1024
_MOST_DIFFERENCED = 64
_LEAST_TRIAL = 32  # points in a scramble, for a race to mean anything

_SHARE_OF_THE_WORK = 1 / 12  # of the run's, for a pilot that need not search
_LEAST_WORK = 4 * 10**7  # which is about what any call spends in Python
_USUAL_TRIALS = 3
_TRIAL_AT_ANY_COST = 64
_CHAINS_AT_ANY_COST = 256  # with fewer, the probes would miss more rare losses
_DENSE_AT_ANY_COST = 64  # inputs, for which a whole rotation is as cheap as a few columns


class Budget(NamedTuple):
    calls: int  # of the whole estimate
    planned: int  # the calls that the sizes are for: fewer, if a tolerance may end the run
    work: Work
    most_spent: float  # the share of the calls that the pilot may take, if plain draws have little to say
    trial: int  # points in a scramble
    races: bool  # otherwise the fitted mixture is taken on trust
    chains: int  # also the points in each stage of the look
    steps: int  # of each chain
    gradients: int
    draws: int  # in each round of adaptation
    components: int  # the most regions
    rank: int  # the most axes along which a normal has a scale of its own
    columns: int  # directions that are put in order
    kept: int  # of those, in the rotation
    has_map: bool
    may_mix: bool = True  # otherwise the plan only rotates and shifts

    @staticmethod
    def of(n: int, pilot: Pilot, has_tolerance: bool = False, is_full_rank: bool = False) -> "Budget":
        """Size the stages by the calls and the memory that they may take."""
        dim = pilot.dim
        planned = min(n, _PLANNED_FOR_A_TOLERANCE) if has_tolerance else n
        rank = dim if is_full_rank else min(dim, _MOST_RANK)
        batch = max(_NUMBERS_IN_A_BATCH // dim, 64)
        trial = floor_power_of_two(min(planned // 512, 256, batch // 2))
        chains = min(max(planned // 96, 16), max(planned // 1024, 256), 1024, batch)
        draws = min(max(planned // 48, 48), max(planned // 400, 768), 8192)
        draws = min(draws, max(_NUMBERS_IN_A_ROUND // dim, 64))
        if is_full_rank:  # such a normal needs several draws in a round for each dimension
            draws = max(draws, min(6 * rank, n // 40))
        differenced = min(planned // 24 // (dim + 1), _MOST_DIFFERENCED, chains) * (dim > 1)
        components = min(_MOST_COMPONENTS, 16 + 16 * dim, draws // 8, _NUMBERS_IN_THE_AXES // (rank * dim))
        columns = dim if dim <= _MOST_DENSE else rank
        return Budget(
            calls=n,
            planned=planned,
            work=Work.of(pilot.problem),
            most_spent=0.6,
            trial=trial,
            races=trial >= _LEAST_TRIAL,
            chains=chains,
            steps=min(planned // 8 // chains, 18),
            gradients=chains if pilot.has_gradient else differenced,
            draws=draws,
            components=max(components, 4),
            rank=rank,
            columns=columns,
            kept=columns,
            has_map=dim <= _MOST_MAPPED,
        )

    def within_its_time(self, dim: int, outputs: int) -> "Budget":
        """Shrink the stages that every pilot has, until they take a small share of the run's work.

        This is for a mean, where the user could do without a pilot. A costly model loses nothing by it.
        """
        allowed = max(_SHARE_OF_THE_WORK * self.planned * self.work.in_the_run, _LEAST_WORK)
        # Where the calls outweigh the arithmetic, the usual sizes already hold them to a small share.
        points = int(allowed / min(self.work.in_the_pilot, 1.5 * self.work.of_the_tuner))
        batch = max(_NUMBERS_IN_A_BATCH // outputs, 64)
        trial = max(points // (_USUAL_TRIALS * SCRAMBLES), min(_TRIAL_AT_ANY_COST, batch // 4), _LEAST_TRIAL)
        chains = min(self.chains, max(points // STAGES, min(_CHAINS_AT_ANY_COST, batch)))
        is_affordable = (
            dim <= _DENSE_AT_ANY_COST or 12 * work_of_a_rotation(dim, self.columns) < self.work.in_the_run
        )
        return self._replace(
            trial=min(self.trial, floor_power_of_two(trial)),
            chains=chains,
            gradients=min(self.gradients, chains),
            kept=self.columns if is_affordable else min(self.columns, FEW_COLUMNS),
        )

    @property
    def trial_calls(self) -> int:
        return SCRAMBLES * self.trial

    @property
    def climbers(self) -> int:
        """The first chains, which climb the score from plain draws."""
        return self.chains // 4
