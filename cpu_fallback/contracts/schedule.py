"""Counter-based randomness. cpp_kernels/src/rules.h has the same steps."""

import numpy as np

from cpu_fallback.contracts.arrays import Integers, Words

GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_FIRST_FACTOR = np.uint64(0xBF58476D1CE4E5B9)
_SECOND_FACTOR = np.uint64(0x94D049BB133111EB)
_WORD = 2**64 - 1
_STEP, _FIRST, _SECOND = map(int, (GOLDEN, _FIRST_FACTOR, _SECOND_FACTOR))


def mix(word: Words) -> Words:
    """Scramble 64 bits one to one, with the constants of SplitMix64."""
    word = (word ^ (word >> np.uint64(30))) * _FIRST_FACTOR
    word = (word ^ (word >> np.uint64(27))) * _SECOND_FACTOR
    return word ^ (word >> np.uint64(31))


def place_in_block(noise: Words, turn: Words, bits: Words | np.uint64) -> Words:
    """Give the member of a block of 2**bits consecutive nodes that moves in sub-round `turn`.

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
