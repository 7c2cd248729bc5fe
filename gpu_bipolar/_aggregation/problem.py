"""What Duo Louvain is given: A and M as integers, and an objective."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

from cpu_fallback.contracts.arrays import Int32s, Int64s
from cpu_fallback.contracts.backend import Backend
from cpu_fallback.contracts.matrices import Level
from gpu_bipolar._aggregation.objective import Objective, cpm_objective
from gpu_bipolar._common.pair_rules import NO_RULES, Apart, PairRules


@dataclass(frozen=True)
class Problem:
    """A and M as integers on a backend, and what Duo Louvain is to maximise on them."""

    backend: Backend
    level: Level
    objective_name: str
    objective_at: Callable[[float], Objective]  # a resolution
    resolution: float = 1.0
    usual_resolution: float = 1.0  # around which a search looks
    shares: dict[str, float] | None = None  # each layer's influence on M
    is_proposal: bool = False  # of `detect`, which goes on to score and polish many such runs
    rules: PairRules = NO_RULES

    @cached_property
    def objective(self) -> Objective:
        return self.objective_at(self.resolution)

    @property
    def unit(self) -> float | None:
        """The integer that stands for a weight of 1, if the communities depend on it."""
        if self.objective_name != "cpm":
            return None
        return self.objective.divisor

    def communities_apart(self, labels: Int32s) -> Apart:
        """Return the pairs of communities that `cannot_link` keeps from merging."""
        if not len(self.rules.apart):
            return self.rules.apart
        return self.rules.apart.renamed(self.backend.download(labels))

    def without_apart(self) -> "Problem":
        """Return the same problem without `cannot_link`."""
        return replace(self, rules=PairRules(self.rules.groups))

    def at(self, resolution: float) -> "Problem":
        """Return the same problem at another resolution."""
        if resolution == self.resolution:
            return self
        return replace(self, resolution=resolution)


def cpm_problem(backend: Backend, level: Level, scale: float, magnitude: float) -> Problem:
    """Pose the constant Potts model, where a real weight of 1 is `scale`."""
    objective = partial(cpm_objective, scale=scale, magnitude=magnitude, size=level.size)
    masses = backend.xp.ones((level.size, 1), backend.xp.int64)
    return Problem(backend, level._replace(masses=masses), "cpm", objective)


def total_mass(level: Level, column: int) -> float:
    """Sum one column of masses. A level without a second one has no repelling weight."""
    width = level.masses.shape[1]
    if column >= width:
        return 0.0
    # CuPy has a compiled sum only for contiguous arrays.
    if width == 1:
        masses = level.masses
    else:
        masses = level.masses[:, column].copy()
    return float(int(masses.sum()))


def uniform_level(backend: Backend, offsets: Int64s, indices: Int32s, weight: int) -> Level:
    """Build the level of an unweighted graph without copying its edges."""
    starts = offsets[:-1]
    ends = offsets[1:]
    masses = backend.degrees(offsets, indices).reshape(-1, 1)
    masses *= weight
    return Level(starts, ends, indices, backend.xp.full(1, weight, backend.xp.int64), masses)
