"""Public measures of a partition."""

from collections.abc import Mapping

import numpy as np

from cpu_fallback.contracts.arrays import Ids, Integers
from gpu_bipolar._aggregation.relations import aggregate
from gpu_bipolar._aggregation.theta import apply_theta
from gpu_bipolar._common.declaration import check_number
from gpu_bipolar._common.errors import InputError
from gpu_bipolar._common.foreign import GraphLike, LabelsLike
from gpu_bipolar._common.labels import LabelledNodes, encode, normalised_mutual_information
from gpu_bipolar._common.node_ids import examples, find
from gpu_bipolar._common.options import ObjectiveName, Options, Symmetrize
from gpu_bipolar._communities.levels import score_labels
from gpu_bipolar._inputs.multiplex import Multiplex
from gpu_bipolar._io.roles.given_labels import GivenLabels
from gpu_bipolar._io.roles.labels import read_labels
from gpu_bipolar._pipeline.call import Call
from gpu_bipolar._pipeline.loading import load_layers
from gpu_bipolar._pipeline.runner import Runner
from gpu_bipolar._pipeline.starts import labels_by_node, place_labels
from gpu_bipolar._results.comparing import Comparison, Side, compare_sides


def modularity(
    graph: GraphLike,
    labels: LabelsLike,
    *,
    resolution: float = 1.0,
    objective: ObjectiveName = Options.objective,
    symmetrize: Symmetrize = Options.symmetrize,
) -> float:
    """Compute the modularity of a partition.

    With k the degrees and W their total::

        Q = Σ (A_ij − resolution · k_i k_j / W) / W     over i and j in one community

    A graph with negative weights gets (W⁺Q(A⁺) − W⁻Q(A⁻)) / (W⁺ + W⁻), and one without
    weight gets 0. A loop in an edge list or a graph object counts twice, as in NetworkX.

    With m the total weight of the arcs, the directed modularity is::

        Q = Σ (A_ij − resolution · out_i in_j / m) / m

    and the bipartite one is the same with every edge taken from the first side to the second.

    Parameters
    ----------
    graph : path, matrix, edge table or graph object
    labels : Partition, path, dict, table, list of communities or array
        Also the results of igraph and NetworKit. An array follows the order of the graph's nodes.
    resolution : float
    objective, symmetrize : str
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
    codes = labels_by_node("labels", labels, given)
    lacking = given.nodes[codes < 0]
    if len(lacking):
        raise InputError(
            f"labels lacks {len(lacking):,} nodes ({examples(lacking)}); label them all"
        )
    codes = encode("labels", codes)

    def job(multiplex: Multiplex) -> float:
        problem = apply_theta(multiplex, aggregate(multiplex, call.options), call.options)
        uploaded = problem.backend.upload(codes.astype(np.int32))
        score = score_labels(problem.backend, problem.level, problem.objective, uploaded)
        return problem.objective.quality(score)

    return Runner(given, call.placement).run(job)


def nmi(first: LabelsLike, second: LabelsLike) -> float:
    """Compute the normalised mutual information of two partitions.

    ::

        NMI = 2 I(X; Y) / (H(X) + H(Y))

    It is 1 for equal partitions, also when both have one community.

    Parameters
    ----------
    first, second : Partition, path, dict, list of sets or array
        Two that carry node ids are aligned by id; an array is taken in the other's order.
        Nodes whose label is missing in either are left out.

    Returns
    -------
    float

    Examples
    --------
    >>> gb.nmi([0, 0, 1, 1], ["b", "b", "a", "a"])
    1.0
    """
    one, other = _read_both(first, second)
    codes = other.codes
    if one.ids is not None and other.ids is not None:
        codes = place_labels("second", other, Multiplex(one.ids, [], one.from_text), strict=True)
        if len(other.ids) != len(one.ids):
            raise _unequal(one, other)
    both = (one.codes >= 0) & (codes >= 0)
    if both.any() or not len(both):
        return normalised_mutual_information(one.codes[both], codes[both])
    raise InputError("no node has a label in both partitions")


def _read_both(first: LabelsLike, second: LabelsLike) -> tuple[GivenLabels, GivenLabels]:
    """Read two partitions. The ids of a result or a dict help to read the other."""
    if isinstance(second, LabelledNodes | Mapping) and not isinstance(first, LabelledNodes):
        other = read_labels("second", second)
        one = read_labels("first", first, other.ids)
    else:
        one = read_labels("first", first)
        other = read_labels("second", second, one.ids)
    if len(one.codes) != len(other.codes) and (one.ids is None or other.ids is None):
        raise _unequal(one, other)
    if (one.ids is None) != (other.ids is None):
        return _by_number(one), _by_number(other)
    return one, other


def _unequal(one: GivenLabels, other: GivenLabels) -> InputError:
    return InputError(
        f"the partitions have {len(one.codes):,} and {len(other.codes):,} labels; "
        "both must label the same nodes"
    )


def _by_number(given: GivenLabels) -> GivenLabels:
    """Put communities in the order of their nodes, since they have none of their own."""
    if given.ordered or given.ids is None:
        return given
    if given.ids.dtype == object or not np.array_equal(
        np.sort(given.ids), np.arange(len(given.ids))
    ):
        raise InputError(
            "a list of communities has no order of nodes to match an array; give the other "
            "partition as a dict"
        )
    order = np.argsort(given.ids)
    numbers = None if given.numbers is None else given.numbers[order]
    return given._replace(ids=given.ids[order], codes=given.codes[order], numbers=numbers)


def _places_in_first(one: GivenLabels, other: GivenLabels) -> tuple[Ids, Ids, Integers]:
    """Return the ids of both, and the place of each of the second's nodes in the first, or -1."""
    if one.ids is not None and other.ids is not None:
        by_spelling = one.from_text or other.from_text
        return one.ids, other.ids, find(other.ids, one.ids, by_spelling=by_spelling)
    places = np.arange(len(one.codes))
    ids = next((side.ids for side in (one, other) if side.ids is not None), places)
    return ids, ids, places


def compare(first: LabelsLike, second: LabelsLike) -> Comparison:
    """Measure how two partitions differ.

    With I the mutual information, H the entropy, E the mean over random partitions of the same
    sizes, and P the set of pairs that share a community::

        AMI = (I − E I) / ((H₁ + H₂) / 2 − E I)
        precision = |P₁ ∩ P₂| / |P₂|        recall = |P₁ ∩ P₂| / |P₁|

    Parameters
    ----------
    first, second : Partition, path, dict, table, list of sets or array
        As for `nmi`, but they may label different nodes. If one is the truth, give it first.

    Returns
    -------
    Comparison

    Examples
    --------
    >>> found = gb.compare({"a": 0, "b": 0, "c": 1, "d": 1}, [{"a", "b", "c", "d", "e"}])
    >>> found.recall, round(found.precision, 2), found.only_second.tolist()
    (1.0, 0.33, ['e'])
    """
    one, other = _read_both(first, second)
    ids, other_ids, places = _places_in_first(one, other)
    is_shared = (other.codes >= 0) & (np.append(one.codes, -1)[places] >= 0)
    for which, side in (("first", one), ("second", other)):
        if not (side.codes >= 0).any():
            raise InputError(f"the {which} partition gives no node a label")
    if not is_shared.any():
        raise InputError(
            f"no node has a label in both partitions: the first has {examples(ids)}, and the "
            f"second {examples(other_ids)}"
        )
    is_only_first = one.codes >= 0
    is_only_first[places[is_shared]] = False
    return compare_sides(
        Side(one.codes[places[is_shared]], one.names(), ids[is_only_first]),
        Side(other.codes[is_shared], other.names(), other_ids[(other.codes >= 0) & ~is_shared]),
    )
