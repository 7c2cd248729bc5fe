"""What a result remembers of each node's edges, so that an update can tell which have changed."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cpu_fallback.contracts.arrays import Ids, Int64s, Integers
from cpu_fallback.contracts.rules import derive_key, mix
from cpu_fallback.rows import segment_sums
from gpu_bipolar._inputs.multiplex import Multiplex, Traits

_LOW_HALF = 0xFFFFFFFF
# Saved results depend on these numbers, and on every hash below.
_ROLE_NUMBERS = {"graph": 0, "positive": 1, "negative": 2, "signed": 3, "M": 4}


class RowStates(NamedTuple):
    """By node, on the host. The names are those of a saved result's columns."""

    checksum: Int64s  # 32 bits, of its edges in all layers: their weights and their ends' ids
    # It also covers the node's features, and its pairs in `must_link` and `cannot_link`.
    ties: Int64s  # their number
    pending: Int64s  # its changes since its community was last reclustered


def _hashes_of_ids(nodes: Ids) -> NDArray[np.uint64]:
    if nodes.dtype == np.int64:
        return mix(nodes.view(np.uint64))
    import pyarrow as pa

    try:
        names = pa.array(nodes, pa.large_string())
    except (pa.ArrowException, UnicodeEncodeError):
        names = pa.array(list(map(ascii, nodes)), pa.large_string())
    _, bounds, letters = names.buffers()
    offsets = np.frombuffer(bounds, np.int64, len(nodes) + 1)
    places = np.arange(offsets[-1]) - np.repeat(offsets[:-1], np.diff(offsets))
    words = places << 8 | np.frombuffer(letters or b"", np.uint8, offsets[-1])
    return mix(segment_sums(mix(words.view(np.uint64)).view(np.int64), offsets).view(np.uint64))


def _hashes_of_traits(traits: Traits, view: int) -> Int64s:
    """Hash which traits each node has, and how much of each before any scaling."""
    offsets, columns, _ = traits.as_given()
    terms = mix(columns.astype(np.uint64) + np.uint64(1 + (view << 32))).view(np.int64) & ~_LOW_HALF
    return segment_sums(terms, offsets) + (traits.amounts & ~_LOW_HALF)


def row_states(multiplex: Multiplex, traits: Sequence[Traits] = ()) -> RowStates:
    """Sum up symmetric layers. Traits stand for the last ones, which depend on the seed."""
    hashes = _hashes_of_ids(multiplex.nodes).view(np.int64)
    layers = multiplex.layers[: len(multiplex.layers) - len(traits)]
    total = np.zeros(len(hashes), np.int64)
    for view, held in enumerate(traits):
        total += _hashes_of_traits(held, view)
    for number, layer in enumerate(layers):
        keys = (hashes ^ derive_key(number, _ROLE_NUMBERS[layer.role])) & _LOW_HALF
        total += multiplex.backend.row_checksums(layer.matrix, keys)
        if layer.outflow is not None:  # It tells of an edge that has turned round.
            outflow = multiplex.backend.download(layer.outflow).astype(np.float32) + np.float32(0)
            total += outflow.view(np.int32).astype(np.int64) << 32
    pairs: list[Integers] = [multiplex.must_link, multiplex.rules.apart.ends]
    for number, ends in enumerate(pairs):
        partners = hashes[ends[::-1].ravel()].view(np.uint64) + np.uint64(number + 1)
        np.add.at(total, ends.ravel(), mix(partners).view(np.int64) & ~_LOW_HALF)
    checksums = (total.view(np.uint64) >> np.uint64(32)).view(np.int64)
    total &= _LOW_HALF
    return RowStates(checksums, total, np.zeros(len(total), np.int64))
