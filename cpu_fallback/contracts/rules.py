"""Arithmetic that gives the same bits on every backend: hashed randomness, logarithms and sums.

It uses exactly rounded operations in a fixed order.
cpp_kernels/src/rules.h has the same steps for C++ and CUDA.
"""

import numpy as np

from cpu_fallback.contracts.arrays import AnyArray, Floats, Integers, Words

GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_FIRST_FACTOR = np.uint64(0xBF58476D1CE4E5B9)
_SECOND_FACTOR = np.uint64(0x94D049BB133111EB)
_WORD = 2**64 - 1
_STEP, _FIRST, _SECOND = map(int, (GOLDEN, _FIRST_FACTOR, _SECOND_FACTOR))

SUM_LANES = 256  # Origin: the threads of a CUDA block.
# Terms of the series for a logarithm. Origin: its error falls over 33 times with each.
EXACT_TERMS = 11
QUICK_TERMS = 5


def mix(word: Words) -> Words:
    """Scramble 64 bits one to one, with the constants of SplitMix64."""
    word = (word ^ (word >> np.uint64(30))) * _FIRST_FACTOR
    word = (word ^ (word >> np.uint64(27))) * _SECOND_FACTOR
    return word ^ (word >> np.uint64(31))


def place_in_block(noise: Words, turn: Words, bits: Words | np.uint64) -> Words:
    """Return the member of a block of 2**bits consecutive nodes that moves in sub-round `turn`.

    Each step is one to one, so a sweep meets every node once without sorting any.
    """
    one = np.uint64(1)
    mask = (one << bits) - one
    place = ((turn + noise) * ((noise >> np.uint64(16)) | one)) & mask
    place = place ^ (place >> ((bits >> one) + one))
    return (place * ((noise >> np.uint64(32)) | one) + (noise >> np.uint64(48))) & mask


def derive_key(*counters: int) -> int:
    """Hash some counters, each below 2**64, to a key below 2**63."""
    word = 0
    for counter in counters:
        # This is `mix`, in Python's integers: NumPy's scalars are slow and warn as they wrap.
        word = (word + _STEP + int(counter)) & _WORD
        word = (word ^ (word >> 30)) * _FIRST & _WORD
        word = (word ^ (word >> 27)) * _SECOND & _WORD
        word ^= word >> 31
    return word >> 1


def visiting_order(key: int, bits: int, size: int) -> Integers:
    """List the nodes of each sub-round, a row each. Entries from `size` upward are padding."""
    blocks = np.arange(-(-size >> bits), dtype=np.uint64)
    turns = np.arange(1 << bits, dtype=np.uint64)[:, None]
    places = place_in_block(mix(blocks * GOLDEN + np.uint64(key)), turns, np.uint64(bits))
    return ((blocks << np.uint64(bits)) + places).astype(np.int64)


def log2_of_parts(mantissa: Floats, scale: Integers, terms: int = EXACT_TERMS) -> Floats:
    """Return the binary logarithm of mantissa·2**scale."""
    ratio = (mantissa - 0.7071067811865476) / (mantissa + 0.7071067811865476)
    square = ratio * ratio
    series = square * (1.0 / (2 * terms - 1))
    for odd in range(2 * terms - 3, 1, -2):
        series = (series + 1.0 / odd) * square
    return (scale - 0.5) + 2.8853900817779268 * (ratio * (series + 1.0))


def exp2_in_parts(exponent: Floats) -> tuple[Floats, Floats]:
    """Return 2**exponent, which is below 1, as r and k of r·2**k."""
    exponent = np.maximum(exponent, -1000.0)
    whole = np.rint(exponent)
    rest = (exponent - whole) * 0.6931471805599453
    result = rest * 0.0 + 1.0
    for term in range(14, 0, -1):
        result = 1.0 + result * rest * (1.0 / term)
    return result, whole


def natural_log(values: Floats) -> Floats:
    """Return logarithms to within 1e-9."""
    return log2_of_parts(*np.frexp(values), QUICK_TERMS) * 0.6931471805599453


def ordered_sum(values: Floats) -> float:
    """Add the values to `SUM_LANES` totals in turn, and then those totals from first to last."""
    lanes: AnyArray = values.ravel()
    if len(lanes) > SUM_LANES:
        lanes = np.bincount(np.arange(len(lanes)) & (SUM_LANES - 1), lanes)
    return float(np.add.accumulate(lanes)[-1])
