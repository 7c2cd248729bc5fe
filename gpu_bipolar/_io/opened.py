"""What an input is once it is opened, unless it is a table: edges, a matrix, or Python's items."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from numbers import Real
from operator import itemgetter
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from cpu_fallback.contracts.arrays import Bools, Floats, Ids, Int32s, Integers, Item, each_array
from gpu_bipolar._common.errors import InputError
from gpu_bipolar._common.foreign import GraphLike
from gpu_bipolar._common.network import Network, Pairs, Sides
from gpu_bipolar._common.node_ids import is_missing, object_array
from gpu_bipolar._io.vocabulary import ANSWERS, PLAIN_NUMBER, SIGNS, simplify

Attributes: TypeAlias = Mapping[str, Sequence[object] | Floats]  # None where an edge has no value
SIDE_PREFIXES = "row ", "column "


def two_mode_ids(rows: Ids, columns: Ids) -> Ids:
    """Join the ids of two sides, and tell them apart if any are spelled alike."""
    sides = rows.tolist(), columns.tolist()
    if set(map(str, sides[0])).isdisjoint(map(str, sides[1])):
        return object_array([*sides[0], *sides[1]])
    named = zip(SIDE_PREFIXES, sides, strict=True)
    return object_array([f"{side}{node}" for side, nodes in named for node in nodes])


def marked_sides(marks: Iterable[object]) -> Sides | None:
    """Read a node attribute that is 0 or 1 throughout, as NetworkX and igraph mark the sides."""
    sides = []
    for mark in marks:
        if not (isinstance(mark, Real | np.bool_) and mark in (0, 1)):
            return None
        sides.append(mark)
    return np.array(sides, np.int8)


class ByAttribute(Mapping[str, list[object]]):
    """A dict for each edge, seen as a list for each attribute. Lists are made when asked for."""

    def __init__(self, records: Sequence[Mapping[Any, object]]) -> None:
        self._records = records
        self._keys = {str(key): key for key in dict.fromkeys(chain.from_iterable(records))}

    def __getitem__(self, name: str) -> list[object]:
        key = self._keys[name]
        return [record.get(key) for record in self._records]

    def __iter__(self) -> Iterator[str]:
        return iter(self._keys)

    def __len__(self) -> int:
        return len(self._keys)


@dataclass
class EdgeList:
    name: str
    kind: str  # its format
    ids: Ids
    rows: Integers
    columns: Integers
    attributes: Attributes = field(default_factory=dict)
    directed: bool | Bools = True  # for all edges, or for each
    from_text: bool = True
    sorted_ids: bool = False
    layer_names: Sequence[str] = ()
    layer_codes: Integers | None = None  # for each edge
    sides: Sides | None = None
    node_attributes: Mapping[str, Sequence[object]] = field(default_factory=dict)  # in a file

    # The rest lets the rules for columns read the attributes.
    @property
    def header(self) -> list[str]:
        return list(self.attributes)

    def title(self, column: int) -> str:
        return self.header[column]

    def locate(self, _: str, choice: str | int) -> int:
        for spell in (str, simplify):
            for at, name in enumerate(self.header):
                if spell(name) == spell(choice):
                    return at
        listed = ", ".join(self.header[:20]) or "none"
        raise InputError(f"{self.name} has no edge attribute {choice!r}; it has {listed}")

    def sample(self, column: int, count: int) -> list[object]:
        values = self.attributes[self.title(column)]
        return [None if is_missing(cell) else cell for cell in values[:: len(values) // count + 1]]

    def distinct(self, column: int) -> list[object]:
        values = self.attributes[self.title(column)]
        return list({None if is_missing(value) else str(value) for value in values})

    def looks_numeric(self, column: int) -> bool:
        first = next((v for v in self.attributes[self.title(column)] if v is not None), None)
        return bool(re.fullmatch(PLAIN_NUMBER, str(first).strip()))

    def weights(self, column: int) -> Floats:
        """Return an attribute as floats, with 1 where an edge has none."""
        values = self.attributes[self.title(column)]
        if isinstance(values, np.ndarray):
            return values.astype(float, copy=False)
        if str in set(map(type, values)):
            words = SIGNS | ANSWERS
            values = [words.get(v.strip().lower(), v) if isinstance(v, str) else v for v in values]
        try:
            return np.array([1.0 if v is None else v for v in values], float).reshape(len(values))
        except (TypeError, ValueError, OverflowError) as error:
            raise InputError(
                f"{self.name}: edge attribute {self.title(column)!r} does not hold numbers "
                f"({error}); choose another with `weight` (--weight), or none"
            ) from error


class Matrix(NamedTuple):
    """An array or a sparse matrix, of any shape."""

    name: str
    values: GraphLike
    ids: Ids | None = None  # of both its rows and its columns
    first_id: int = 0  # Some formats count their rows from 1.
    details: Mapping[str, object] = {}


class Items(NamedTuple):
    """A list or a dict that has no columns. Only its role can tell what it means."""

    name: str
    values: GraphLike
    from_text: bool = False


class Layered(NamedTuple):
    """All edges as one network. If layers were asked for, each entry has the code of its own."""

    whole: Network
    names: Sequence[object] = ()
    codes: Integers | None = None
    keeps_nodes: bool = True  # Otherwise a layer has only the nodes of its own edges.

    def split(self) -> dict[str, Network]:
        whole = self.whole
        assert self.codes is not None
        order = np.argsort(self.codes, kind="stable")
        sizes = np.bincount(self.codes, minlength=len(self.names))
        layers = {}
        for name, rows in zip(self.names, np.split(order, np.cumsum(sizes)), strict=False):
            entries = each_array(itemgetter(rows), whole._pairs())
            ids = whole.nodes
            sides = whole._sides
            if not self.keeps_nodes:
                used, ends = np.unique(np.concatenate(entries[:2]), return_inverse=True)
                entries = Pairs(ends[: len(rows)], ends[len(rows) :], entries.weights)
                ids = ids[used]
                sides = None if sides is None else sides[used]
            layers[str(name)] = replace(
                whole, name=f"{whole.name}[{name}]", _entries=entries, _ids=ids, _sides=sides
            )
        return layers


def number_names(names: Iterable[Item], known: Iterable[Item] = ()) -> tuple[list[Item], Int32s]:
    """Number names in their order of appearance, after the known ones."""
    places = {name: place for place, name in enumerate(dict.fromkeys(known))}
    codes = np.fromiter((places.setdefault(name, len(places)) for name in names), np.int32)
    return list(places), codes
