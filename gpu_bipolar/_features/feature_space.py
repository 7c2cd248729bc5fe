"""Features in two forms that no unit can change: vectors to compare, and traits to count."""

import math
from collections.abc import Iterable
from functools import cached_property
from itertools import chain
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from cpu_fallback.contracts.arrays import AnyArray, Floats, Int64s, Integers
from cpu_fallback.contracts.rules import mix
from cpu_fallback.rows import segment_sums
from gpu_bipolar._common.errors import InputError
from gpu_bipolar._inputs.multiplex import Traits

if TYPE_CHECKING:
    from gpu_bipolar._io.roles.features import Features

_COUNTS_FROM = 20  # columns; fewer are measurements, however many zeros they have
_CODE_LENGTH = 32  # a column with more categories gets random codes of this length
_RANGES = 4  # of a column of numbers, with equally many nodes each
_SAMPLE = 20_000  # rows that show how far columns repeat each other

Vectors: TypeAlias = NDArray[np.float32] | sparse.csr_array


def _check_finite(name: str, values: AnyArray) -> None:
    if np.isinf(values).any():
        raise InputError(f"{name} has an infinite value; give a number, or leave it missing")


def _is_dense(numbers: Floats | sparse.csr_array) -> bool:
    filled = np.count_nonzero(numbers) if isinstance(numbers, np.ndarray) else numbers.nnz
    return bool(3 * filled > math.prod(numbers.shape))


def _as_counts(
    name: str, numbers: Floats | sparse.csr_array, others: Iterable[sparse.csr_array]
) -> sparse.csr_array | None:
    """Return numbers that are mostly zero or binary, and `others`, as counts; else None."""
    size, width = numbers.shape
    values = numbers if isinstance(numbers, np.ndarray) else numbers.data
    is_measured = _is_dense(numbers) and not ((values == 0) | (values == 1)).all()
    if width < _COUNTS_FROM or is_measured or (values < 0).any():
        if isinstance(numbers, np.ndarray):
            return None
        if size * width <= max(100 * numbers.nnz, 1 << 24):
            return None
        # Too wide to make dense: each sign of a column is a count of its own.
        numbers = sparse.hstack([numbers.maximum(0), (-numbers).maximum(0)])
    blocks = [sparse.csr_array(numbers, dtype=float), *others]
    counts = sparse.hstack(blocks, format="csr")
    _check_finite(name, counts.data)
    counts.data[np.isnan(counts.data)] = 0
    counts.eliminate_zeros()
    return counts


def without_unused_columns(counts: sparse.csr_array) -> tuple[sparse.csr_array, Integers | None]:
    """Drop the empty columns of a very wide matrix, as from hashing. Return the rest."""
    if counts.shape[1] <= counts.nnz:
        return counts, None
    columns, places = np.unique(counts.indices, return_inverse=True)
    shape = counts.shape[0], max(len(columns), 1)
    return sparse.csr_array((counts.data, places, counts.indptr), shape), columns


def _hashes_of_amounts(counts: sparse.csr_array) -> Int64s:
    """Hash each row's counts, so that an update sees them change. Ones add nothing."""
    others = np.flatnonzero(counts.data != 1)
    terms = mix(mix(counts.indices[others].astype(np.uint64)) ^ counts.data[others].view(np.uint64))
    return segment_sums(terms.view(np.int64), np.searchsorted(others, counts.indptr))


def _as_roots(counts: sparse.csr_array) -> sparse.csr_array:
    """Return square roots, each column of about size 1."""
    sums = np.bincount(counts.indices, counts.data)
    holders = np.bincount(counts.indices)
    counts.data = np.sqrt(counts.data * holders[counts.indices] / sums[counts.indices])
    return counts


def _one_hot(codes: Integers) -> sparse.csr_array:
    rows = np.flatnonzero(codes >= 0)
    shape = len(codes), codes.max(initial=0) + 1
    return sparse.csr_array((np.ones(len(rows)), (rows, codes[rows])), shape=shape)


def _standardised(column: Floats) -> Floats:
    """Scale one column, or several together, to mean 0 and variance 1. Gaps become 0."""
    known = ~np.isnan(column)
    if not known.any() or column[known].min() == column[known].max():
        return np.zeros(column.shape)
    column = column / np.abs(column[known]).max()
    centred = np.where(known, column - np.nanmean(column, axis=0), 0.0)
    return centred / (np.sqrt((centred**2).sum() / known.sum(axis=0).max()) or 1.0)


def _code_table(count: int, number: int) -> Floats:
    """Return a vector for each category or tag of a column."""
    if count <= _CODE_LENGTH:
        return np.eye(count)
    return np.random.default_rng(number).choice([-1.0, 1.0], (count, _CODE_LENGTH))


def _coded(codes: Integers, number: int) -> Floats:
    table = _code_table(codes.max(initial=0) + 1, number)
    return np.where(codes[:, None] >= 0, table[codes], np.nan)


def _coded_tags(counts: sparse.csr_array, number: int) -> Floats:
    """Add up the vectors of each node's tags, so that the column weighs as much as any other."""
    lengths = np.sqrt(counts.power(2).sum(axis=1))[:, None]
    summed = counts @ _code_table(counts.shape[1], number)
    return np.divide(summed, lengths, out=np.full(summed.shape, np.nan), where=lengths > 0)


def _ranges(column: Floats) -> Integers:
    known = ~np.isnan(column)
    if not known.any():
        return np.full(len(column), -1)
    values = column[known][:: max(len(column) // _SAMPLE, 1)]
    cuts = np.unique(np.quantile(values, np.arange(1, _RANGES) / _RANGES, method="lower"))
    # A cut at the largest value would separate nothing, so that value gets a range of its own.
    ranges = np.searchsorted(cuts, column) + ((column == cuts[-1]) & (cuts[-1] == values.max()))
    return np.where(known, ranges, -1)


class FeatureSpace:
    def __init__(self, features: "Features") -> None:
        self.features = features
        self._categories = [column.values for column in features.of_kind("categories")]
        self._tags = [column.values for column in features.of_kind("tags")]
        numbers = features.numbers()
        if self._tags and not numbers.shape[1]:
            numbers = sparse.hstack(self._tags, format="csr")
            self._tags = []
        others = chain(map(_one_hot, self._categories), self._tags)
        self._counts = _as_counts(features.name, numbers, others)
        self.has_dense_counts = self._counts is not None and _is_dense(numbers)
        self._columns: list[Floats] = []
        self._used_columns: Integers | None = None
        if self._counts is not None:
            self._amounts = _hashes_of_amounts(self._counts)
            counts, self._used_columns = without_unused_columns(self._counts)
            self._counts = _as_roots(counts)
        else:
            if isinstance(numbers, np.ndarray):
                dense = numbers
            else:
                dense = numbers.toarray()
            _check_finite(features.name, dense)
            self._columns = list(dense.T)

    @cached_property
    def _scores(self) -> NDArray[np.float32]:
        coded = (_coded(codes, at) for at, codes in enumerate(self._categories))
        tagged = (
            _coded_tags(counts, at) for at, counts in enumerate(self._tags, len(self._categories))
        )
        columns = chain((column.astype(float) for column in self._columns), coded, tagged)
        blocks = [_standardised(column).astype(np.float32) for column in columns]
        return np.column_stack([np.zeros((self.features.size, 0), np.float32), *blocks])

    def vectors(self) -> Vectors:
        """Return unit rows, whose products are the cosines. A node without data has zeros."""
        if self._counts is not None:
            counts = self._counts.astype(np.float32)
            rarity = np.log((counts.shape[0] + 1) / np.maximum(np.bincount(counts.indices), 1))
            counts.data *= np.sqrt(rarity)[counts.indices]
            counts.data /= np.repeat(np.sqrt(counts.power(2).sum(axis=1)), np.diff(counts.indptr))
            return counts
        described = np.zeros(len(self._scores), bool)
        for column in self._columns:
            described |= ~np.isnan(column)
        for codes in self._categories:
            described |= codes >= 0
        for counts in self._tags:
            described |= np.diff(counts.indptr) > 0
        # The constant lets the cosine tell near from far in few dimensions, and fades in many.
        vectors = np.column_stack([self._scores, described & self._scores.any()])
        lengths = np.sqrt(np.einsum("ij,ij->i", vectors, vectors))
        vectors /= np.maximum(lengths, 1)[:, None]
        return vectors

    def traits(self) -> Traits:
        if self._counts is not None:
            return Traits(self._counts, 1.0, self._used_columns, self._amounts)
        codes = chain(map(_ranges, self._columns), self._categories)
        counts = sparse.hstack(
            [*map(_one_hot, codes), *(abs(tags).sign() for tags in self._tags)], "csr"
        )
        # The effective number of columns, over their number: 1 if they are independent.
        sample = self._scores[:: max(len(self._scores) // _SAMPLE, 1)].astype(float)
        # Both products have the same trace and norm, so the smaller one serves.
        is_wide = sample.shape[1] > len(sample)
        products = (sample @ sample.T if is_wide else sample.T @ sample) / len(sample)
        return Traits(counts, min(round(float(np.trace(products) / (products**2).sum()), 3), 1.0))
