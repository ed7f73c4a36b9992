"""How large each stage of the tuner is. The sizes are fixed before any call, so they can be compiled in."""

from typing import NamedTuple

from jaxvr.engine.schedule import floor_power_of_two

DEFAULT_CALLS = 50_000
LEAST_CALLS = 1_000
SCRAMBLES = 8  # in a trial
MEMORY = 8  # rounds whose draws a fit uses

_PLANNED_FOR_A_TOLERANCE = 2**17
_NUMBERS_IN_A_BATCH, _NUMBERS_IN_A_ROUND = 2**17, 2**20  # of points' coordinates
_NUMBERS_IN_THE_AXES = 2**15  # a mixture's density costs so many operations a draw
_MOST_RANK, _MOST_COMPONENTS, _MOST_DENSE, _MOST_MAPPED = 32, 48, 128, 1024
_MOST_DIFFERENCED = 64
_LEAST_TRIAL = 32  # points in a scramble, for a race to mean anything


class Budget(NamedTuple):
    calls: int  # of the whole estimate
    most_spent: float  # the share of those that the pilot may take, if plain draws have little to say
    trial: int  # points in a scramble
    races: bool  # otherwise the fitted mixture is taken on trust
    chains: int  # also the points in each stage of the look
    steps: int  # of each chain
    gradients: int
    draws: int  # in each round of adaptation
    components: int  # the most regions
    rank: int  # the most axes along which a normal has a scale of its own
    columns: int  # of the rotation
    has_map: bool
    may_mix: bool = True  # otherwise the plan only rotates and shifts

    @staticmethod
    def of(n: int, dim: int, has_gradient: bool, has_tolerance: bool, is_full_rank: bool = False) -> "Budget":
        """A normal of full rank needs several draws in a round for each dimension."""
        planned = min(n, _PLANNED_FOR_A_TOLERANCE) if has_tolerance else n
        rank, batch = dim if is_full_rank else min(dim, _MOST_RANK), max(_NUMBERS_IN_A_BATCH // dim, 64)
        trial = min(floor_power_of_two(planned // 512), 256, floor_power_of_two(batch // 2))
        chains = min(max(planned // 96, 16), max(planned // 1024, 256), 1024, batch)
        draws = min(
            max(planned // 48, 48), max(planned // 400, 768), 8192, max(_NUMBERS_IN_A_ROUND // dim, 64)
        )
        draws = max(draws, min(6 * rank, n // 40)) if is_full_rank else draws
        differenced = min(planned // 24 // (dim + 1), _MOST_DIFFERENCED, chains) * (dim > 1)
        return Budget(
            calls=n,
            most_spent=0.6,
            trial=trial,
            races=trial >= _LEAST_TRIAL,
            chains=chains,
            steps=min(planned // 8 // chains, 18),
            gradients=chains if has_gradient else differenced,
            draws=draws,
            components=max(
                min(_MOST_COMPONENTS, 16 + 16 * dim, draws // 8, _NUMBERS_IN_THE_AXES // (rank * dim)), 4
            ),
            rank=rank,
            columns=dim if dim <= _MOST_DENSE else rank,
            has_map=dim <= _MOST_MAPPED,
        )

    @property
    def trial_calls(self) -> int:
        return SCRAMBLES * self.trial

    @property
    def climbers(self) -> int:
        """The first chains, which climb the score from plain draws."""
        return self.chains // 4
