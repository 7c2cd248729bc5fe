"""The last steps of `cluster` and `detect`: the tree, and what an earlier result hands on."""

from contextlib import closing

import numpy as np

from gpu_bipolar._backends.placement import Placement
from gpu_bipolar._common.errors import quiet
from gpu_bipolar._common.labels import are_the_same
from gpu_bipolar._common.options import Options
from gpu_bipolar._common.progress import timed
from gpu_bipolar._communities.tree import EarlierTree, split_down
from gpu_bipolar._inputs.symmetrise import symmetrise
from gpu_bipolar._pipeline.baseline import Baseline
from gpu_bipolar._pipeline.call import Call
from gpu_bipolar._results.aligning import align_to
from gpu_bipolar._results.matrices import problem_of
from gpu_bipolar._results.partition import Partition
from gpu_bipolar._results.record import Record
from gpu_bipolar._results.tree import carried_maps, depths_of, leaves_of


def _resolution_below(part: Partition, options: Options) -> float | None:
    """A resolution that was chosen for the whole network says nothing of one community."""
    if part.objective == "cpm":
        return part.resolution
    return 1.0 if options.resolution == "auto" else options.resolution


@timed("tree")
def _grow(
    part: Partition, options: Options, placement: Placement, earlier: EarlierTree | None
) -> None:
    assert options.leaf_size
    given, recipe = part._data()
    with quiet(), closing(placement.cpu_backend()) as backend:  # The run has given any warning.
        problem = problem_of(symmetrise(given, backend), recipe, _resolution_below(part, options))
        branches = list(split_down(problem, part.labels, options.leaf_size, options.seed, earlier))
    part._unused_id = int(part.labels.max()) + 1
    for branch in branches:
        branch[branch >= 0] += part._unused_id
        part._unused_id = int(branch.max()) + 1
    part._branches = branches


def _add_tree(part: Partition, call: Call, earlier: Record | None, known: Baseline | None) -> None:
    leaf_size = call.options.leaf_size
    assert leaf_size
    tree = None
    if earlier and earlier._branches and known and known.has_same_options:
        states = part._row_states()
        assert states is not None
        branches = [np.append(branch, -1).take(known.places) for branch in earlier._branches]
        tree = EarlierTree(branches, known.changes(states))
        is_same = known.has_same_nodes and earlier.options.get("leaf_size") == leaf_size
        if (
            is_same
            and not tree.changes.is_touched.any()
            and are_the_same(known.labels, part.labels)
        ):
            part._branches = branches
    if part._branches is None:
        _grow(part, call.options, call.placement, tree)
    depths = depths_of(part)
    sizes = np.unique(leaves_of(depths), return_counts=True)[1]
    note = f"tree: {len(sizes):,} leaves on {len(depths)} levels"
    if large := np.count_nonzero(sizes > leaf_size):
        note += f"; {large:,} cannot be split, and have up to {sizes.max():,} nodes"
    part.notes.append(note)


def finish(
    part: Partition, call: Call, earlier: Record | None = None, baseline: Baseline | None = None
) -> Partition:
    """Complete a result that `Call.sign` has given its inputs."""
    if call.options.leaf_size and len(part.labels):
        _add_tree(part, call, earlier, baseline)
    if earlier is None or baseline is None:
        return part
    if not part._maps and baseline.has_same_options:
        part._maps, part._cut_by = carried_maps(earlier, baseline.places), part.labels
    return align_to(part, earlier)
