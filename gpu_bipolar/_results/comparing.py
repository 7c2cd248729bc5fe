"""How two partitions differ. Nothing here is of the size k × k."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from cpu_fallback.contracts.arrays import AnyArray, Ids, Int64s, Integers
from cpu_fallback.rows import row_entries
from gpu_bipolar._common.labels import Contingency, encode, entropy, label_of_each, pair_count
from gpu_bipolar._common.node_ids import examples, printable
from gpu_bipolar._common.public_names import PublicType

if TYPE_CHECKING:
    import pyarrow as pa

_FLOWS = 100  # that are kept
_PRINTED_FLOWS = 10
# Overlaps further than this from their mean add under 1e-15 to the expected information.
_DEVIATIONS = 8
_MARGIN = 20


@dataclass(frozen=True, repr=False, eq=False)
class Comparison(metaclass=PublicType):
    """How a second partition differs from a first. It prints as a short text.

    Attributes
    ----------
    ami, nmi, ari : float
        Adjusted and normalised mutual information, and the adjusted Rand index.
    precision, recall, f1 : float
        Of the pairs that the second puts together, with the first as the truth.
    shared : int
        The nodes that both label. All scores are of these.
    only_first, only_second : numpy.ndarray
        The other nodes.
    flows : pyarrow.Table
        The 100 largest overlaps: the community in the ``first`` and the ``second``, their shared
        ``nodes``, and ``share_of_first`` and ``share_of_second``.
    """

    ami: float
    nmi: float
    ari: float
    precision: float
    recall: float
    f1: float
    shared: int
    only_first: Ids
    only_second: Ids
    flows: "pa.Table"

    def __repr__(self) -> str:
        lines = [f"{self.shared:,} nodes are in both."]
        for which, nodes in (("first", self.only_first), ("second", self.only_second)):
            if len(nodes):
                lines.append(f"{len(nodes):,} are only in the {which}: {examples(nodes)}.")
        lines += [
            f"AMI {self.ami:.4f}, NMI {self.nmi:.4f}, adjusted Rand index {self.ari:.4f}",
            f"Pairs, with the first as the truth: precision {self.precision:.4f}, "
            f"recall {self.recall:.4f}, F1 {self.f1:.4f}",
            "Largest flows:",
        ]
        for flow in self.flows[:_PRINTED_FLOWS].to_pylist():
            lines.append(
                f"  {flow['first']} → {flow['second']}: {flow['nodes']:,} nodes, "
                f"{flow['share_of_first']:.0%} of the first and "
                f"{flow['share_of_second']:.0%} of the second"
            )
        return "\n".join(map(printable, lines))


def expected_information(first_sizes: Int64s, second_sizes: Int64s) -> float:
    """Return the mean mutual information of random partitions with these sizes.

    It depends on the sizes alone, and n nodes have fewer than √(2n) distinct ones.

    References
    ----------
    Vinh, Epps and Bailey (2010). Information theoretic measures for clusterings comparison.
    Journal of Machine Learning Research 11.
    """
    from scipy.special import gammaln

    total = int(first_sizes.sum())
    log_factorials = gammaln(np.arange(total + 1) + 1)
    others, multiples = np.unique(second_sizes, return_counts=True)
    expected = 0.0
    for size, multiple in zip(*np.unique(first_sizes, return_counts=True), strict=True):
        means = size * others / total
        reach = _DEVIATIONS * np.sqrt(means) + _MARGIN
        lowest = np.maximum(np.maximum(size + others - total, 1), (means - reach).astype(np.int64))
        highest = np.minimum(np.minimum(size, others), (means + reach).astype(np.int64))
        owners, shared = row_entries(lowest, highest + 1)
        other = others[owners]
        # The hypergeometric chance that two communities share so many nodes.
        ways = log_factorials[others] + log_factorials[total - others] - log_factorials[total]
        logs = ways[owners] + log_factorials[size] + log_factorials[total - size]
        for factor in (shared, size - shared, other - shared, total - size - other + shared):
            logs -= log_factorials[factor]
        terms = shared / total * np.log(shared / means[owners]) * np.exp(logs)
        expected += multiple * float(terms @ multiples[owners])
    return float(expected)


def _information_scores(table: Contingency) -> tuple[float, float]:
    rows = table.row_sums
    columns = table.column_sums
    if len(table.counts) == len(rows) == len(columns):
        return 1.0, 1.0
    if 1 in (len(rows), len(columns)):
        return 0.0, 0.0
    nmi = table.normalised_mutual_information()
    by_chance = 2 * expected_information(rows, columns) / (entropy(rows) + entropy(columns))
    return (nmi - by_chance) / (1 - by_chance), nmi


def _pair_scores(table: Contingency) -> tuple[float, float, float]:
    """A partition without pairs claims nothing wrong, and has nothing to find."""
    both, first, second = map(pair_count, (table.counts, table.row_sums, table.column_sums))
    precision = both / second if second else 1.0
    recall = both / first if first else 1.0
    return precision, recall, 2 * both / (first + second) if first + second else 1.0


def _flows(table: Contingency, first_names: AnyArray, second_names: AnyArray) -> "pa.Table":
    import pyarrow as pa

    from gpu_bipolar._results.csv_output import arrow_column

    largest = np.argsort(-table.counts, kind="stable")[:_FLOWS]
    rows = table.rows[largest]
    columns = table.columns[largest]
    nodes = table.counts[largest]
    return pa.table(
        {
            "first": arrow_column(first_names[rows]),
            "second": arrow_column(second_names[columns]),
            "nodes": nodes,
            "share_of_first": nodes / table.row_sums[rows],
            "share_of_second": nodes / table.column_sums[columns],
        }
    )


class Side(NamedTuple):
    """One partition, on the nodes that both have."""

    codes: Integers
    names: AnyArray  # by code
    others: Ids  # the nodes that only it has


def compare_sides(first: Side, second: Side) -> Comparison:
    labels = [encode("labels", side.codes).astype(np.int32) for side in (first, second)]
    names = [
        side.names[label_of_each(compact, side.codes.astype(np.int32))]
        for side, compact in zip((first, second), labels, strict=True)
    ]
    table = Contingency.of(labels[0], labels[1])
    return Comparison(
        *_information_scores(table),
        table.adjusted_rand_index(),
        *_pair_scores(table),
        len(first.codes),
        first.others,
        second.others,
        _flows(table, names[0], names[1]),
    )
