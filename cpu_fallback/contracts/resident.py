"""Input that becomes a matrix only once the backend is known, so that a GPU can build it."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

from cpu_fallback.contracts.arrays import DeviceArray, Int64s


@dataclass(frozen=True, eq=False)
class Resident:
    """The user's own arrays, on a GPU or on the host, or the edges of a file that a GPU read."""

    # "rows" is for such a file. It has listed edges, repeats included, in the arrays of "csr".
    layout: Literal["edges", "rows", "csr", "dense"]
    # Both ends of each edge; or offsets and indices; or nothing.
    pattern: tuple[DeviceArray, ...]
    values: DeviceArray | float  # a number if they are all equal
    size: int
    count: int  # of entries
    device: int | None = None
    ids: Int64s | None = None  # sorted, if the ends are ids and not positions
    two_way: bool = False  # most pairs seem to be listed in both directions
    halved: bool = False  # all are, and only one direction counts
    smallest: float = 0.0  # of the values, unless they are dense
    has_loops: bool = False  # known only for "rows"


class Pending(NamedTuple):
    """A layer that is still to be built."""

    data: Resident
    positions: Int64s | None  # of its nodes among all
    size: int
    loop_factor: float
