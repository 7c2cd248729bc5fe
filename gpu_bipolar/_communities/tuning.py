"""Every tuned number and every shortcut of Louvain and Leiden, in one record.

The rules read the input alone, so all backends make the same moves. A change here changes labels.
`python -m benchmarks.shortcuts` turns each shortcut off in turn; docs/benchmarks.md has the table.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Any

from cpu_fallback.contracts.matrices import Level


@dataclass(frozen=True)
class Tuning:
    """The origin of a number is one of two, and is given in brackets.

    [tuned]: set by hand for speed at equal modularity, on the graphs of `benchmarks.speed` and
    others like them. No record was kept of the other values tried.
    [limit]: a guess, which only keeps rare inputs from running on.
    """

    # Shortcuts. Each can be turned off alone. Only the last two apply to small levels.

    # The first sweeps of a level do not check their gain, while nearly all nodes move anyway.
    skip_review: bool = True
    # The further a node's community leads, the fewer of its neighbours' moves wake it.
    margin_pruning: bool = True
    # On a sparse level, equal scores go to the nearest id. The lowest id helps faint communities to
    # form, but skews those of a mesh.
    near_ids: bool = True
    # Leiden starts from a quick run without refinement.
    leiden_draft: bool = True
    # C++ and CUDA run several sweeps without a return to Python. This changes no label.
    batch_sweeps: bool = True

    # Kinds of level.

    small_nodes: int = 1 << 12  # [tuned] A small level has at most so many nodes,
    small_entries: int = 1 << 15  # [tuned] and so many entries.
    sparse_degree: int = 6  # [tuned] A sparse level has at most so many entries a node.
    dense_fraction: float = 0.25  # [tuned] A dense level ties more than this fraction of all pairs.
    # [tuned] Above so many nodes, each sub-round reads the nodes' arrays from memory again.
    cached_nodes: int = 1 << 18
    node_cost: int = 3  # [tuned] A visit costs as much as so many entries, beside the node's own.

    # A sweep has 2**bits sub-rounds. More follow the paper's order more closely. Fewer mean fewer
    # launches, and keep an early community from swallowing its neighbours.

    sequential_bits: int = 6  # [tuned] Up to 64 nodes move one at a time, as in Algorithm 2.
    small_bits: int = 4  # [tuned] on a small level, and at least so many in refinement
    medium_bits: int = 3  # [tuned]
    large_bits: int = 2  # [tuned] above `cached_nodes`
    slow_start_bits: int = 2  # [tuned] on the first level, for Leiden and for two masses

    # Pruning; `Sweep` has the formula.

    margin_factor: float = 1.0  # [tuned] with one mass
    margin_factor_two_masses: float = 0.25  # [tuned]

    # When sweeps go unreviewed, and when they end.

    # [tuned] From so many moves among an average node's neighbours, a review would wake all nodes.
    busy_moves: int = 12
    most_unreviewed_sweeps: int = 4  # [tuned]
    most_sweeps: int = 200  # [limit] of one level
    most_retries: int = 6  # [limit] of sweeps that lose, on one level

    # Fractions of the total weight that a sweep of the first level must gain for another to
    # follow. A later level needs less, in proportion to its cost.

    louvain_tolerance: float = 1e-3  # [tuned] A small graph has none.
    draft_tolerance: float = 0.5  # [tuned] while Leiden's draft contracts
    small_draft_tolerance: float = 0.15  # [tuned] likewise, on a small graph
    uncoarsening_tolerance: float = 2e-3  # [tuned] while the draft goes back to the first level

    # Leiden's refined passes. Their tolerances are fractions of the lesser of Q and 1 - Q, so that
    # graphs with faint or with very clear communities get more work.

    least_tolerance_scale: float = 0.01  # [limit] for that lesser value
    leiden_sweep_tolerance: float = 5e-4  # [tuned]
    first_pass_tolerance: float = 0.14  # [tuned] That pass also finishes the draft.
    later_pass_tolerance: float = 0.01  # [tuned] and the first, on a small graph
    most_passes: int = 20  # [limit]

    # Leiden with `converge`.

    perturbation: float = 1.5  # [tuned] times the resolution
    converged_tolerance: float = 3e-4  # [tuned] A round that gains less is the last of its kind.
    most_rounds: int = 100  # [limit]

    def for_signed_result(self) -> "Tuning":
        """Give the settings for signed modularity, whose poor optima are far below its best.

        Origin: 80 seeds on signed Epinions. There, the draft cost Leiden 0.002, and the two
        numbers gain Louvain 0.0014 in about the same time.
        """
        return replace(self, leiden_draft=False, slow_start_bits=1, louvain_tolerance=3e-4)

    def is_small(self, level: Level) -> bool:
        return level.size <= self.small_nodes and len(level.targets) <= self.small_entries

    def is_sparse(self, level: Level) -> bool:
        return len(level.targets) <= self.sparse_degree * level.size

    def is_dense(self, level: Level) -> bool:
        return len(level.targets) > self.dense_fraction * level.size**2

    def sweep_cost(self, level: Level) -> int:
        """Estimate the work of visiting every node, in entries."""
        return len(level.targets) + self.node_cost * level.size


_DEFAULT = Tuning()
_current = ContextVar("tuning", default=_DEFAULT)


def current_tuning() -> Tuning:
    return _current.get()


@contextmanager
def tuned(**changes: Any) -> Iterator[None]:
    """Change some fields for the runs that this thread starts; for benchmarks and tests."""
    token = _current.set(replace(current_tuning(), **changes))
    try:
        yield
    finally:
        _current.reset(token)
