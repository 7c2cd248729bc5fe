"""Bring a kept network up to date, from its changes alone."""

from gpu_bipolar._backends.placement import BackendName, Placement
from gpu_bipolar._common.declaration import check_flag
from gpu_bipolar._common.foreign import FilePath, GraphLike, SourcesLike
from gpu_bipolar._common.options import OnDrift
from gpu_bipolar._pipeline.call import keeping_warnings
from gpu_bipolar._results.partition import Partition


@keeping_warnings
def update(
    state: FilePath,
    add: SourcesLike = None,
    remove: SourcesLike = None,
    *,
    remove_nodes: GraphLike = None,
    compact: bool = False,
    on_drift: OnDrift | None = None,
    backend: BackendName = Placement.backend,
    threads: int | None = Placement.threads,
    device: int | None = Placement.device,
    managed_memory: bool = Placement.managed_memory,
) -> Partition:
    """Change the edges in a state, and bring its communities up to date under the same ids.

    A state is the folder that `cluster` or `detect` writes with ``state=``. Each layer X becomes::

        X_ij = (0 if (i, j) is removed, else X_ij) + added_ij

    The folder changes whole or not at all. Without any change, the latest result is returned.

    Parameters
    ----------
    state : path
    add, remove : edges in any form, or a dict of them by the name of a layer, optional
        Without a name, they are the graph's. A role such as "positive" or "must_link" names its
        only layer. New nodes appear, and nodes without edges stay.
        A file that was applied before, with the same name and rows, is left out with a warning.
    remove_nodes : list, path or table of node ids, optional
        These go, with all their edges.
    compact : bool
        Read all the data, and write the state anew. That also happens now and then by itself.
    on_drift : {"warn", "rerun"}, optional
        As for `cluster`; by default, as when the state was made.
    backend, threads, device, managed_memory
        As for `cluster`. Only a compaction can use a GPU.

    Returns
    -------
    Partition
        With ``moved``, ``births``, ``deaths`` and `Partition.events`.

    Raises
    ------
    InputError
        If the state is damaged, or another job is updating it.

    Examples
    --------
    >>> first = gb.cluster([(1, 2), (3, 4)], state="pairs")
    >>> later = gb.update("pairs", add=[(5, 6)])
    >>> later.labels.tolist(), later.births
    ([0, 0, 1, 1, 2, 2], [2])
    """
    placement = Placement.among(locals())
    changes = add, remove, remove_nodes
    from gpu_bipolar._state.keeping import update_state

    return update_state(state, changes, on_drift, placement, compact=check_flag("compact", compact))
