"""Public measures of a partition."""

import numpy as np

from gpu_bipolar._aggregation.relations import aggregate
from gpu_bipolar._aggregation.theta import apply_theta
from gpu_bipolar._common.declaration import check_number
from gpu_bipolar._common.errors import InputError
from gpu_bipolar._common.foreign import GraphLike, LabelsLike
from gpu_bipolar._common.labels import encode, normalised_mutual_information
from gpu_bipolar._common.options import Options, Symmetrize
from gpu_bipolar._communities.driver import score_labels
from gpu_bipolar._inputs.multiplex import Multiplex
from gpu_bipolar._pipeline.call import Call
from gpu_bipolar._pipeline.placing import load_layers, work_on
from gpu_bipolar._results.given_labels import label_every_node, labels_with_ids, place_labels


def modularity(
    graph: GraphLike,
    labels: LabelsLike,
    *,
    resolution: float = 1.0,
    symmetrize: Symmetrize = Options.symmetrize,
) -> float:
    """Compute the modularity of a partition.

    With k the degrees and W their total::

        Q = Σ (A_ij − resolution · k_i k_j / W) / W     over i and j in one community

    A graph with negative weights gets (W⁺Q(A⁺) − W⁻Q(A⁻)) / (W⁺ + W⁻), and one without
    weight gets 0. A loop in an edge list or a graph object counts twice, as in NetworkX.

    Parameters
    ----------
    graph : path, matrix, edge table or graph object
    labels : Partition, path, dict, list of sets or array
        An array follows the order of the graph's nodes.
    resolution : float
    symmetrize : str
        As for `cluster`.

    Returns
    -------
    float

    Examples
    --------
    >>> gb.modularity([(1, 2), (3, 4)], [{1, 2}, {3, 4}])
    0.5
    """
    call = Call.of(locals())
    check_number("resolution", resolution, 0, 1e100)
    given = load_layers(call)
    codes = label_every_node("labels", labels, given)

    def job(multiplex: Multiplex) -> float:
        problem = apply_theta(multiplex, aggregate(multiplex, call.options), call.options)
        score = score_labels(problem.backend, problem.level, problem.objective, codes)
        return problem.objective.quality(score)

    return work_on(given, call.placement, job)


def nmi(first: LabelsLike, second: LabelsLike) -> float:
    """Compute the normalised mutual information of two partitions.

    ::

        NMI = 2 I(X; Y) / (H(X) + H(Y))

    It is 1 for equal partitions, also when both have one community.

    Parameters
    ----------
    first, second : Partition, path, dict, list of sets or array
        Two that carry node ids are aligned by id; an array is taken in the other's order.

    Returns
    -------
    float

    Examples
    --------
    >>> gb.nmi([0, 0, 1, 1], ["b", "b", "a", "a"])
    1.0
    """
    keyed = [labels_with_ids("first", first), labels_with_ids("second", second)]
    if keyed[0] and keyed[1]:
        nodes = Multiplex(keyed[0][0], [], keyed[0][2])
        positions, labels = place_labels("second", second, nodes, strict=True)
        if len(positions) == len(nodes.nodes):
            labels = labels[np.argsort(positions)]
        first, second = keyed[0][1], labels
    else:
        first, second = (k[1] if k else x for k, x in zip(keyed, (first, second), strict=True))
    codes = encode("first", first), encode("second", second)
    if len(codes[0]) != len(codes[1]):
        raise InputError(
            f"the partitions have {len(codes[0]):,} and {len(codes[1]):,} labels; "
            "both must label the same nodes"
        )
    return normalised_mutual_information(*codes)
