"""How the search divides its calls among its stages."""

import dataclasses
import math

DEFAULT_CALLS = 50_000
LEAST_CALLS = 1_000
ROUNDS = 4  # of drawing from the mixture and fitting it again
DESCENT_STEPS = 16  # toward each most likely failure point
CLIMB_STAGES = 10

_FEWEST_TILTED, _MOST_TILTED = 3, 1024  # coordinates
_LEAST_FOR_A_TILT = 9000  # calls of the search
_PILOT_SHARE = 0.46  # leaves half of n even after Sobol has rounded its part down
_MOST_PILOT_CALLS = 200_000
_MOST_NUMBERS = 2**23  # in one array of points


def can_be_tilted(dim: int) -> bool:
    return _FEWEST_TILTED <= dim <= _MOST_TILTED


@dataclasses.dataclass(frozen=True)
class Budget:
    batch: int  # draws in the first look, and in each round
    chains: int
    steps: int  # of each chain
    memory: int  # steps kept to fit a missing gradient; none where a component can scale every axis
    components: int
    rank: int  # scaled axes of each component
    regions: int  # that get a most likely point
    has_gradient: bool
    climbing: int  # draws in each stage of the climb toward a tilt; 0 for none

    @staticmethod
    def of(n: int, dim: int, has_gradient: bool, has_climbed: bool = False) -> "Budget":
        """For `n` calls in all, of a score with `dim` inputs."""
        calls = int(min(_PILOT_SHARE * min(n, max(DEFAULT_CALLS, n / 4)), _MOST_PILOT_CALLS))
        climbing = min(calls // 45, 2048) * (can_be_tilted(dim) and calls >= _LEAST_FOR_A_TILT)
        climbing *= not has_climbed
        batch = min(calls // (14 if climbing else 12), max(_MOST_NUMBERS // dim, 32))
        rank = dim if dim <= 8 else 6 if dim <= 256 else 3
        # The mixture's density costs components · rank · dim operations a draw.
        components = max(min(48, 8 + 8 * dim, batch // 16, 2**15 // (rank * dim)), 4)
        regions = min(components, 16, max(calls // 1000, 2))
        cost = 1 + has_gradient
        left = calls - (1 + ROUNDS) * batch - cost * regions * DESCENT_STEPS - CLIMB_STAGES * climbing
        steps = min(max(math.isqrt(left // 15), 10), 60)
        chains = min(left // (steps + 2 * has_gradient), batch // 2)
        memory = min(steps, 2 * _MOST_NUMBERS // (chains * dim)) if rank < dim else 0
        return Budget(batch, chains, steps, memory, components, rank, regions, has_gradient, climbing)

    @property
    def calls(self) -> int:
        """A value with its gradient counts as two."""
        exploring = (
            self.batch + self.chains * (self.steps + 2 * self.has_gradient) + CLIMB_STAGES * self.climbing
        )
        return exploring + ROUNDS * self.batch + (1 + self.has_gradient) * self.regions * DESCENT_STEPS
