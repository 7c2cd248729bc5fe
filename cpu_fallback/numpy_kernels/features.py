"""Passes over the nodes' features, in NumPy and SciPy."""

from collections.abc import Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from cpu_fallback.contracts.arrays import Int64s, Integers
from cpu_fallback.contracts.features import UNIT, Nearest, Ranking, Rows

# A batch has so many products, or if that is more so many rows.
_BATCH_CELLS = 1 << 20
_FEWEST_ROWS = 8


def _best_columns(scores: Int64s, wanted: int, *, may_tie: bool) -> Integers:
    best = np.argpartition(scores, scores.shape[1] - wanted, axis=1)[:, -wanted:]
    if may_tie:
        least = np.take_along_axis(scores, best, axis=1).min(axis=1, keepdims=True)
        tied = np.flatnonzero(np.count_nonzero(scores >= least, axis=1) > wanted)
        best[tied] = np.argsort(-scores[tied], axis=1, kind="stable")[:, :wanted]
    return np.sort(best, axis=1)


class NumpyFeatures:
    """See `FeatureKernels` in ``cpu_fallback.contracts.backend``."""

    def nearest(self, vectors: Rows, rows: Integers, ranking: Ranking) -> Iterator[Nearest]:
        size = vectors.shape[0]
        is_dense = isinstance(vectors, np.ndarray)
        columns = vectors.T if is_dense else vectors.T.tocsr()
        noise_by_row = sliding_window_view(np.tile(ranking.noise, 2), size)
        may_tie = len(np.unique(ranking.noise % ranking.spread)) < size
        step = max(_BATCH_CELLS // size, _FEWEST_ROWS)
        for first in range(0, len(rows), step):
            batch = rows[first : first + step]
            products = vectors[batch] @ columns
            if not is_dense:
                products = products.toarray()
            products[np.arange(len(batch)), batch] = -2 * UNIT**2
            scores = products.astype(np.int64) * ranking.spread
            scores += noise_by_row[batch]
            best = _best_columns(scores, ranking.wanted, may_tie=may_tie)
            yield Nearest(best.astype(np.int32), np.take_along_axis(products, best, axis=1))
