"""What a backend must supply, by role.

A backend supplies kernels, not an algorithm. Every backend gives the same values, bit for bit.
A function asks for the narrowest role that serves it.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, Protocol

from numpy.typing import NDArray

from cpu_fallback.contracts.arrays import (
    ArrayModule,
    Bools,
    Element,
    Floats,
    Int32s,
    Int64s,
    Integers,
)
from cpu_fallback.contracts.features import Nearest, Ranking, Rows
from cpu_fallback.contracts.games import Chains, Game, Request, Strata
from cpu_fallback.contracts.matrices import (
    Blend,
    Combined,
    Csr,
    Edges,
    Form,
    Formula,
    Level,
    MatrixStats,
    Pending,
)
from cpu_fallback.contracts.moves import SteppedSweeper, Sweeper
from cpu_fallback.contracts.polish import Chain, ChainInputs, LabelSampler


class ArrayStore(Protocol):
    """Where a backend's arrays are, and the way to and from there."""

    name: str
    xp: ArrayModule  # the array module of its per-node arrays

    def close(self) -> None:
        """Release threads and memory."""

    def free_memory(self) -> int:
        """Return the bytes that a batch of work may take."""

    def upload(self, array: NDArray[Element]) -> NDArray[Element]:
        """Bring an array to where the kernels run."""

    def download(self, array: NDArray[Element]) -> NDArray[Element]:
        """Bring one of this backend's arrays to the host."""

    def download_all(self, arrays: Sequence[NDArray[Any]]) -> list[NDArray[Any]]:
        """Bring several arrays to the host, for the cost of one wait."""


class MatrixKernels(ArrayStore, Protocol):
    """From the layers as they were given to the integer weights of the first level."""

    def assemble(self, pending: Pending) -> Csr | None:
        """Build a layer from the user's arrays as the host would; None if the host is to."""

    def digest(self, matrix: Csr) -> int:
        """Sum a hash of each entry, modulo 2**64, so that the sums of shards add up."""

    def row_checksums(self, matrix: Csr, keys: Int64s) -> Int64s:
        """Return on the host a hash of each row in the high half, and its entries in the low half.

        The hash is a sum, over the values that are not zero, of the column's 32-bit key with the
        high half of the value's bits. So the order of the columns does not matter.
        """

    def upload_matrix(self, matrix: Csr) -> Csr:
        """Bring a matrix to the backend. Equal values may become a view of one element."""

    def rows_of(self, matrix: Csr, nodes: Integers) -> tuple[Integers, Integers, Floats]:
        """Bring the row, the column and the value of some rows' entries to the host, in order."""

    def degrees(self, offsets: Int64s, indices: Int32s) -> Int64s:
        """Count the entries of each row."""

    def inspect(self, matrix: Csr) -> MatrixStats:
        """Find the extremes, and whether the matrix is canonical and symmetric."""

    def extremes(self, values: Floats) -> tuple[float, float]:
        """Find the smallest and the largest value; zeros if there is none."""

    def limb_sums(self, values: Floats, scale: float) -> Int64s:
        """Sum whole parts and LIMBths of the scaled values: positive ones, then negative."""

    def transpose(self, matrix: Csr) -> Csr:
        """Transpose a canonical matrix."""

    def mirror(self, matrix: Csr, rule: Formula) -> Csr:
        """Evaluate a formula on a canonical matrix and its transpose."""

    def combine(self, matrices: Sequence[Csr], formula: Formula) -> Combined:
        """Evaluate a formula on the union of canonical matrices."""

    def rewrite_rows(self, matrix: Csr, rewrite: Callable[["MatrixKernels", Csr], Csr]) -> Csr:
        """Apply a function that treats each row on its own, wherever the rows are held."""

    def measure_rows(
        self, matrix: Csr, measure: Callable[["MatrixKernels", Csr], Floats]
    ) -> Floats:
        """Return on the host such a function's number for each row. An empty row must give 0."""

    def quantise(self, pairs: Combined, blend: Blend, edges: Edges = "graph") -> Level:
        """Round (graph, positive, negative) to a level with both strengths as masses.

        An empty array stands for an absent relation.
        """


class LabelKernels(ArrayStore, Protocol):
    """Passes over the nodes, which read no edge."""

    def sum_masses(self, masses: Integers, labels: Integers, count: int) -> Int64s:
        """Total the masses of each of `count` communities."""

    def singletons(self, size: int) -> Int32s:
        """Return the labels that put each node alone."""

    def renumber(self, labels: Int32s, bound: int) -> tuple[Int32s, int]:
        """Close the gaps in labels below `bound`, and count the distinct ones."""

    def compose(self, coarser: Int32s, finer: Int32s) -> Int32s:
        """Return ``coarser[finer]``."""

    def census(self, labels: Int32s, count: int) -> Int32s:
        """Return two rows: the size of each of `count` communities, and its first node."""

    def count_members(self, labels: Int32s) -> Int32s:
        """Return the `census` on the host, for all communities up to the largest label."""

    def contingency(self, first: Int32s, second: Int32s) -> tuple[Int64s, Int64s]:
        """Return on the host the sorted distinct ``first << 32 | second``, with their counts."""

    def find_cells(self, first: Int32s, second: Int32s, keys: Int64s) -> Int32s:
        """Return each node's place among the keys that `contingency` gave."""

    def positions_above(self, values: Integers, bound: int) -> Int32s:
        """List in order where a column of integers exceeds a bound."""

    def penalty(self, totals: Int64s, form: Form) -> int:
        """Sum the communities' rounded X'BX."""


class LevelKernels(ArrayStore, Protocol):
    """Passes over the entries of a level."""

    def fetch(self, level: Level) -> Level:
        """Bring a whole level to the host."""

    def fetch_rows(self, level: Level, nodes: Integers) -> Level:
        """Bring the rows of some ascending nodes to the host, as a level without masses."""

    def backend_for(self, level: Level) -> "Backend":
        """Return the backend to go on with: itself, or a host backend once a level is small."""

    def first_totals(self, masses: Int64s, labels: Int32s | None, count: int) -> Int64s:
        """Return the totals that a sweeper starts from: of these labels, or of singletons."""

    def sweeper(self, level: Level) -> Sweeper:
        """Prepare the sweeps of a level."""

    def contract(self, level: Level, labels: Integers, count: int) -> Level:
        """Merge the nodes of each label 0…count-1: sum the weights, OR the edge flags."""

    def loop_weight(self, level: Level) -> int:
        """Sum the diagonal."""

    def inside_weights(self, level: Level, labels: Int32s) -> Int64s:
        """Sum, for each node, its weights to the nodes that have its label."""

    def connected(self, levels: Sequence[Level], labels: Int32s, links: Int32s) -> Int32s:
        """Split communities by the edges of all levels and by two rows of links, from the host.

        The parts are numbered by their first nodes.
        """

    def checksum(self, level: Level) -> int:
        """Sum a hash of each entry, modulo 2**64."""

    def label_sampler(self, layers: Sequence[Level], traits: Level) -> LabelSampler:
        """Prepare the steps of polish.

        Row ``node`` of each layer holds a node's edges, and that of `traits` its features, unless
        it has no rows at all.
        """

    def chain(self, inputs: ChainInputs, start: Int32s, pinned: Integers) -> Chain:
        """Begin a run of polish. `pinned` is on the host."""


class ShapleyKernels(ArrayStore, Protocol):
    """Monte Carlo estimates of Shapley values."""

    def permutation_keys(self, key: int, first: int, count: int, size: int) -> Int64s:
        """Return distinct numbers for the players of `count` units; sorting them permutes."""

    def accumulate(self, game: Game, chains: Chains, request: Request, sums: Floats) -> None:
        """Add the estimates of each unit to the sums, in order; a second row is for D_ji."""

    def evaluate_coalitions(self, game: Game, coalitions: Bools) -> Floats:
        """Return the value of each row of members. The game and the rows may be on the host."""

    def draw_coalitions(self, strata: Strata, places: Int64s, members: Bools) -> None:
        """Fill a row of members for each coalition."""

    def sum_runs(self, terms: Floats, bounds: Int64s) -> Floats:
        """Add up the terms between the bounds, in order. Those and the sums are on the host."""

    def sum_by_member(self, members: Bools, terms: Floats) -> Floats:
        """Return on the host, for each player, the sum of the terms of the rows that hold it."""


class FeatureKernels(ArrayStore, Protocol):
    """Passes over the nodes' features."""

    def nearest(self, vectors: Rows, rows: Integers, ranking: Ranking) -> Iterator[Nearest]:
        """Find the best others of some rows of a host matrix, a batch of rows at a time."""


class Backend(MatrixKernels, LabelKernels, LevelKernels, ShapleyKernels, FeatureKernels, Protocol):
    """All roles."""


class LocalBackend(Backend, Protocol):
    """A backend whose arrays are all in this process, as those of one Dask worker are."""

    def sweeper(self, level: Level) -> SteppedSweeper:
        """Prepare the sweeps of a level."""
