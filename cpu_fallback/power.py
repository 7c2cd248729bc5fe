"""Powers from exactly rounded operations, since `pow` differs between machines.

The function takes scalars or arrays and compiles in Numba; shapley.cu has the same steps.
"""

import numpy as np

from cpu_fallback.contracts.arrays import Floats, Integers


def power_of_parts(mantissa: Floats, scale: Integers, exponent: float) -> tuple[Floats, Floats]:
    """Raise mantissa·2**scale, which lies in (0, 1), to a power; give r and k of r·2**k."""
    ratio = (mantissa - 0.7071067811865476) / (mantissa + 0.7071067811865476)
    square = ratio * ratio
    series = ratio * 0.0
    for odd in range(21, 0, -2):
        series = series * square + 1.0 / odd
    logarithm = exponent * ((scale - 0.5) + 2.8853900817779268 * (ratio * series))
    logarithm = np.maximum(logarithm, -1000.0)
    whole = np.rint(logarithm)
    rest = (logarithm - whole) * 0.6931471805599453
    result = rest * 0.0 + 1.0
    for term in range(14, 0, -1):
        result = 1.0 + result * rest * (1.0 / term)
    return result, whole
