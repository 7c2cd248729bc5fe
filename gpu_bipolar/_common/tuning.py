"""The tuned numbers and shortcuts of Louvain and Leiden, and the sizes that choose a route.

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

    # A level of singletons is contracted after a few sweeps, whose gain is not checked.
    quick_coarsening: bool = True
    # In the first of those, small communities differ only in their links; see `Sweep`.
    penalty_floor: bool = True
    # Equal scores go to the nearest id. With the lowest, early nodes would attract all others.
    near_ids: bool = True
    # Leiden starts from a run of Louvain.
    leiden_draft: bool = True
    # C++ and CUDA run several sweeps without a return to Python. This changes no label.
    batch_sweeps: bool = True

    # Kinds of level.

    small_nodes: int = 1 << 12  # [tuned] A small level has at most so many nodes,
    small_entries: int = 1 << 15  # [tuned] and so many entries.
    dense_fraction: float = 0.25  # [tuned] A dense level joins more than this share of all pairs.
    node_cost: int = 3  # [tuned] A visit costs as much as so many entries, beside the node's own.

    # A sweep has 2**bits sub-rounds. More follow the paper's order more closely. Fewer mean fewer
    # launches, and keep an early community from swallowing its neighbours.

    sequential_bits: int = 6  # [tuned] Up to 64 nodes move one at a time, as in Algorithm 2.
    small_bits: int = 4  # [tuned] on a small or a dense level, and in refinement
    quick_bits: int = 3  # [tuned] in quick coarsening
    large_bits: int = 2  # [tuned] otherwise

    # Quick coarsening goes on while both of the first two hold.

    busy_share: float = 0.125  # [tuned] This share of the nodes moved in the last sweep.
    busy_neighbours: float = 5.0  # [tuned] So many neighbours of an average node moved.
    most_quick_sweeps: int = 8  # [limit]
    # [tuned] The penalty floor, as a share of the first level's mean weight. At 1/4, graphs with
    # heavy-tailed weights were a fifth slower.
    floor_share: float = 1 / 8

    # Other sweeps check their gain.

    most_sweeps: int = 200  # [limit] of one level
    most_retries: int = 6  # [limit] of sweeps that lose, on one level
    # [tuned] A sweep of the first level must gain this fraction of the total weight for another to
    # follow. A later level needs less, in proportion to its cost. A small graph needs any gain.
    louvain_tolerance: float = 5e-3
    # [tuned] On the way back, a level is moved again if it costs at most this share of the next
    # finer one that is. The others are freed at once. A small graph keeps all its levels.
    kept_level_share: float = 0.5

    draft_tolerance: float = 2e-3  # [tuned] It replaces `louvain_tolerance` in Leiden's draft.
    small_draft_tolerance: float = 0.15  # [tuned] So does this on a small graph's way down.

    # Leiden's refined passes. Their tolerances are fractions of the lesser of Q and 1 - Q, so that
    # graphs with weak or with very clear communities get more work.

    least_tolerance_scale: float = 0.01  # [limit] for that lesser value
    leiden_sweep_tolerance: float = 5e-4  # [tuned]
    first_pass_tolerance: float = 0.14  # [tuned] That pass also finishes the draft.
    later_pass_tolerance: float = 0.01  # [tuned] and the first, on a small graph
    most_passes: int = 20  # [limit]

    # Leiden's rounds that perturb the communities and mend them. `converge` runs many.

    perturbed_rounds: int = 0  # without `converge`
    perturbation: float = 1.5  # [tuned] times the resolution
    perturbed_tolerance: float = 0.5  # [tuned] One sweep per level perturbs as well as many.
    converged_tolerance: float = 3e-4  # [tuned] A round that gains less is the last of its kind.
    most_rounds: int = 100  # [limit]

    # Sizes from which a job takes another route. Tests lower them, to take it with a small input.

    # [limit] Merging weighs only the most alike pairs at a time: so many, or so many per community.
    fewest_weighed_pairs: int = 1 << 15
    weighed_pairs_per_community: int = 8
    screened_nodes: int = 1 << 12  # [limit] Among more, an update first finds the nodes that gain.
    nearby_entries: int = 1 << 17  # [limit] With fewer, every update of a state reads all of it.
    one_shard_rows: int = 1 << 15  # [limit] Fewer rows are not worth spreading over workers.
    # `detect` scans quickly above so many entries of M, where a node counts as 16. That costs about
    # 0.02 of AMI on the labelled sets. The usual scan takes a few seconds at this size.
    quick_scan_work: int = 1 << 21
    enough_held_out: int = 2000  # [limit] The second test of evidence hides so many edges.
    # Up to this gain per node, the first test of evidence needs the second to confirm it.
    # Random graphs with weights of infinite variance gain up to 0.25.
    doubtful_saving: float = 0.5
    exact_nodes: int = 20_000  # [limit] Up to so many nodes, a CPU finds the exact neighbours.
    # A GPU does up to this size, at which Faiss takes 60 s of one core. An H100 took 1.1 s for a
    # tenth as many rows, which suggests about as long.
    exact_nodes_on_gpu: int = 1_000_000
    # Inverted lists serve up to so many comparisons per node. With 50 columns, HNSW takes the time
    # of 60,000 on clustered rows, and of 160,000 on rows without clusters.
    most_comparisons: int = 100_000
    # Below so many entries, the CPU is done before a running GPU would be. At 3.7 M, an H100 took
    # 39 ms; 16 threads took 31 ms, and 4 threads 56 ms.
    gpu_entries: int = 2_000_000
    free_pairs: int = 1 << 22  # [limit] Groups expand into so many pairs, and one per membership.

    def for_signed_result(self) -> "Tuning":
        """Return the settings for signed modularity, whose poor optima are far below its best.

        Repulsion acts between large groups, and single moves cannot mend a poor split into those.
        Origin: 10 to 40 seeds on each signed network of `benchmarks.speed`.
        """
        return replace(self, louvain_tolerance=3e-4, kept_level_share=1.0, perturbed_rounds=1)

    def for_signed_proposal(self) -> "Tuning":
        """Return the settings for a signed run of `detect`, which must keep small groups apart.

        A level that is contracted too early merges them for good.
        Origin: a million nodes of `benchmarks.detect`, where this finds 3% more of the groups.
        """
        return replace(self, busy_share=0.03, busy_neighbours=1.0)

    def is_sequential(self, level: Level) -> bool:
        return level.size <= 1 << self.sequential_bits

    def is_small(self, level: Level) -> bool:
        return level.size <= self.small_nodes and len(level.targets) <= self.small_entries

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
