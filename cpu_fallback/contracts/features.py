"""Node data, as kernels take it."""

from typing import Any, NamedTuple, TypeAlias

from cpu_fallback.contracts.arrays import Floats, Int32s, Int64s

# A NumPy array or a SciPy CSR array of whole numbers, as floats. No row is much longer than UNIT.
Rows: TypeAlias = Any
UNIT = 2.0**22  # products then have 44 bits, which leaves 18 to part equal ones


class Ranking(NamedTuple):
    """Row i's best others are the `wanted` rows j, apart from itself, with the highest score::

        product of the two * spread + noise[(i + j) % rows]

    Among equal scores the lower j wins.
    """

    wanted: int
    spread: int
    noise: Int64s  # not negative; on the host


class Nearest(NamedTuple):
    """The best others of some rows, in rising order of their numbers; on the host."""

    others: Int32s
    products: Floats
