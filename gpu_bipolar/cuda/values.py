"""The values of a matrix's entries, in the three forms that kernels read.

There is a value for each entry, or one value for all, or a code for each entry and a table.
"""

from dataclasses import dataclass

from cpu_fallback.contracts.arrays import AnyArray, DeviceArray


@dataclass(frozen=True)
class Coded:
    """Stands in for an array that has few distinct values, at one byte for each entry.

    Unweighted layers give such arrays, since a pair's value then depends only on which layers
    store the pair.
    """

    codes: DeviceArray
    table: DeviceArray  # by code; a table of reals has NaN for the codes that do not occur

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, entries: DeviceArray) -> DeviceArray:
        return self.table[self.codes[entries]]


def mask_of(values: AnyArray) -> int:
    """Return the mask that sends every position to 0 if all values are one element."""
    if not (len(values) > 1 and values.strides[0]):
        return 0
    return -1


def table_and_codes(values: DeviceArray) -> tuple[DeviceArray, DeviceArray | int]:
    """Return the stored values, and their codes or else a null pointer."""
    if isinstance(values, Coded):
        return values.table, values.codes
    return values, 0
