"""Logarithms, powers and sums that give the same bits on every machine and backend.

They use exactly rounded operations in a fixed order. cpp_kernels/src/rules.h has the same steps.
"""

import numpy as np

from cpu_fallback.contracts.arrays import AnyArray, Floats, Integers

SUM_LANES = 256  # Origin: the threads of a CUDA block.
# Terms of the series for a logarithm. Origin: its error falls over 33 times with each.
EXACT_TERMS = 11
QUICK_TERMS = 5


def log2_of_parts(mantissa: Floats, scale: Integers, terms: int = EXACT_TERMS) -> Floats:
    """Give the binary logarithm of mantissa·2**scale."""
    ratio = (mantissa - 0.7071067811865476) / (mantissa + 0.7071067811865476)
    square = ratio * ratio
    series = square * (1.0 / (2 * terms - 1))
    for odd in range(2 * terms - 3, 1, -2):
        series = (series + 1.0 / odd) * square
    return (scale - 0.5) + 2.8853900817779268 * (ratio * (series + 1.0))


def exp2_in_parts(exponent: Floats) -> tuple[Floats, Floats]:
    """Give 2**exponent, which is below 1, as r and k of r·2**k."""
    exponent = np.maximum(exponent, -1000.0)
    whole = np.rint(exponent)
    rest = (exponent - whole) * 0.6931471805599453
    result = rest * 0.0 + 1.0
    for term in range(14, 0, -1):
        result = 1.0 + result * rest * (1.0 / term)
    return result, whole


def natural_log(values: Floats) -> Floats:
    """Give logarithms to within 1e-9."""
    return log2_of_parts(*np.frexp(values), QUICK_TERMS) * 0.6931471805599453


def ordered_sum(values: Floats) -> float:
    """Add the values to `SUM_LANES` totals in turn, and then those totals from first to last."""
    lanes: AnyArray = values.ravel()
    if len(lanes) > SUM_LANES:
        lanes = np.bincount(np.arange(len(lanes)) & (SUM_LANES - 1), lanes)
    return float(np.add.accumulate(lanes)[-1])
