"""An approximate index of sparse rows: each column lists only the rows that have most of it."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
from scipy import sparse

from cpu_fallback.contracts.arrays import Integers
from cpu_fallback.rows import offsets_of, pieces

_FIRST_LENGTH = 64  # of each column's list
_MOST_PRODUCTS = 100_000  # per row, which takes about a millisecond
_PRODUCTS_PER_TASK = 1 << 20


def _largest_of_rows(matrix: sparse.csr_array) -> tuple[Integers, Integers]:
    """Order each row's entries by falling value. Return their positions, and each one's rank."""
    lengths = np.diff(matrix.indptr)
    ranks = np.arange(matrix.nnz) - np.repeat(matrix.indptr[:-1], lengths)
    rows = np.repeat(np.arange(len(lengths)), lengths)
    # Sorting values is several times as fast as argsort, so each key carries its place.
    place_bits = int(lengths.max(initial=0)).bit_length()
    value_bits = min(62 - place_bits - len(lengths).bit_length(), 32)
    falling = np.rint((1 - np.minimum(matrix.data, 1).astype(float)) * (2**value_bits - 1))
    keys = np.sort((rows << value_bits | falling.astype(np.int64)) << place_bits | ranks)
    return matrix.indptr[rows] + (keys & ((1 << place_bits) - 1)), ranks


class ShortPostings:
    """An `Index` of rows that are not negative, and of unit length.

    Rare columns keep all their rows. Common ones are cut short, as they cost most and tell least.
    """

    def __init__(self, vectors: sparse.csr_array, asked: int, threads: int) -> None:
        self.order: Integers = np.arange(vectors.shape[0])
        self._vectors = vectors
        self._asked = asked
        self._threads = threads
        self._whole = vectors.T.tocsr()
        self._places, self._ranks = _largest_of_rows(self._whole)
        self._cut_to(max(_FIRST_LENGTH, asked))

    def _cut_to(self, length: int) -> None:
        kept = self._places[self._ranks < length]
        lengths = np.minimum(np.diff(self._whole.indptr), length)
        offsets = offsets_of(lengths).astype(self._whole.indptr.dtype)
        self._length = length
        self._postings = sparse.csr_array(
            (self._whole.data[kept], self._whole.indices[kept], offsets), self._whole.shape
        )
        self._products = self._vectors.sign() @ lengths  # by row

    def _search_some(self, rows: Integers) -> Integers:
        products = self._vectors[rows] @ self._postings
        places, ranks = _largest_of_rows(products)
        best = np.flatnonzero(ranks < self._asked)
        found = np.full((len(rows), self._asked), -1)
        found[np.cumsum(ranks[best] == 0) - 1, ranks[best]] = products.indices[places[best]]
        return found

    def search(self, rows: Integers) -> Integers:
        spans = pieces(offsets_of(self._products[rows].astype(np.int64)), _PRODUCTS_PER_TASK)
        with ThreadPoolExecutor(self._threads) as pool:
            return np.concatenate(list(pool.map(self._search_some, (rows[a:b] for a, b in spans))))

    def try_harder(self) -> bool:
        is_whole = self._postings.nnz == self._whole.nnz
        if is_whole or self._products.mean() > _MOST_PRODUCTS:
            return False
        self._cut_to(2 * self._length)
        return True
