"""What a backend must supply."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

from cpu_fallback.structures import (
    Array,
    Blend,
    Combined,
    Csr,
    Facts,
    Formula,
    Level,
    Moves,
    Sweep,
)


class Backend(Protocol):
    """Kernels, not an algorithm. Every backend gives the same values, bit for bit."""

    name: str
    xp: Any  # the array module of its per-node arrays

    def close(self) -> None:
        """Release threads and memory."""

    def upload(self, array: Array) -> Array:
        """Bring an array to where the kernels run."""

    def download(self, array: Array) -> Array:
        """Bring one of this backend's arrays to the host."""

    def backend_for(self, level: Level) -> "Backend":
        """Give the backend to go on with: itself, or a host backend once a level is small."""

    def inspect(self, matrix: Csr) -> Facts:
        """Find the extremes, and whether the matrix is canonical and symmetric."""

    def extremes(self, values: Array) -> tuple[float, float]:
        """Find the smallest and the largest value; zeros if there is none."""

    def transpose(self, matrix: Csr) -> Csr:
        """Transpose a canonical matrix."""

    def combine(self, matrices: Sequence[Csr], formula: Formula) -> Combined:
        """Evaluate a formula on the union of canonical matrices."""

    def limb_sums(self, values: Array, scale: float) -> Array:
        """Sum whole parts and LIMBths of the scaled values: positive ones, then negative."""

    def quantise(self, pairs: Combined, blend: Blend) -> Level:
        """Round (graph, positive, negative) to a level with both strengths as masses.

        An empty array stands for an absent side.
        """

    def sum_masses(self, masses: Array, labels: Array, count: int) -> Array:
        """Total the masses of each of `count` communities."""

    def sweeper(self, level: Level) -> Callable[[Moves, Sweep], tuple[int, int]]:
        """Give a function that runs a sweep and returns the number of moves and their gain."""

    def contract(self, level: Level, labels: Array, count: int) -> Level:
        """Merge the nodes of each label 0…count-1: sum the weights, OR the edge flags."""

    def loop_weight(self, level: Level) -> int:
        """Sum the diagonal."""


def level_on_host(backend: Backend, level: Level) -> Level:
    return Level(*map(backend.download, level))
