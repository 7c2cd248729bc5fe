"""What graph objects and graph formats hold, and the one way from that to a network."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, islice
from numbers import Real
from operator import itemgetter
from typing import Any, TypeAlias

import numpy as np

from cpu_fallback.contracts.arrays import Bools, Floats, Ids, Int32s, Integers, Item, each_array
from gpu_bipolar._common.errors import InputError, warn
from gpu_bipolar._common.network import Network, Pairs, Sides, join_pairs
from gpu_bipolar._common.node_ids import object_array
from gpu_bipolar._io.options import Column, ReadOptions
from gpu_bipolar._io.vocabulary import NOT_WEIGHT_NAMES, SIGNS, named_weights, simplify, with_signs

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


def _is_number(value: object) -> bool:
    if isinstance(value, str):
        return bool(re.fullmatch(r"\s*[-+]?[\d.]+([eE][-+]?\d+)?\s*", value))
    return isinstance(value, Real) and not isinstance(value, bool)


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

    def _numbers(self, attribute: str) -> Floats:
        """Give an attribute as floats, with 1 where an edge has none."""
        values = self.attributes[attribute]
        if isinstance(values, np.ndarray):
            return values
        if simplify(attribute) == "sign":
            values = [SIGNS.get(v.strip().lower(), v) if isinstance(v, str) else v for v in values]
        try:
            return np.array([1.0 if value is None else value for value in values], float).reshape(
                len(values)
            )
        except (TypeError, ValueError, OverflowError) as error:
            raise InputError(
                f"{self.name}: edge attribute {attribute!r} does not hold numbers ({error}); "
                "choose another with `weight` (--weight), or none"
            ) from error

    def _holds_numbers(self, attribute: str) -> bool:
        return _is_number(next((v for v in self.attributes[attribute] if v is not None), None))

    def _weighing(self, choice: Column | None) -> list[str]:
        """Name the attributes that make the weight: none, one, or a size and a sign."""
        names = list(self.attributes)
        if choice == "none":
            return []
        if choice is not None:
            for key in (str, simplify):
                matches = [name for name in names if key(name) == key(choice)]
                if matches:
                    return matches[:1]
            raise InputError(
                f"{self.name} has no edge attribute {choice!r}; it has "
                f"{', '.join(names[:20]) or 'none'}"
            )
        known = [names[at] for at in named_weights(names)]
        # An unusual name counts only if numbers go with it.
        usual = known and simplify(known[0]) in ("weight", "value", "sign")
        if usual or (known and self._holds_numbers(known[0])):
            return known
        others = [name for name in names[:20] if simplify(name) not in NOT_WEIGHT_NAMES]
        numeric = list(filter(self._holds_numbers, others))
        if numeric:
            warn(
                f"{self.name}: every edge weighs 1, and the numbers in {', '.join(numeric)} are "
                "unused; `weight` (--weight NAME, or none) settles it"
            )
        return []

    def _entries(self, weight: Column | None) -> tuple[Network, Integers]:
        """Give the network, and the edge that each of its entries comes from."""
        weighing = self._weighing(weight)
        factors = list(map(self._numbers, weighing)) or [np.ones(len(self.rows))]
        if len(factors) > 1:  # an edge without a sign keeps that of its weight
            unsigned = np.array([value is None for value in self.attributes[weighing[1]]], bool)
            factors = [np.where(unsigned, factors[0], with_signs(*factors))]
        pairs = Pairs(self.rows, self.columns, factors[0])
        origins = np.arange(len(self.rows))
        directed = bool(np.any(self.directed))
        if directed and not np.all(self.directed):
            back = np.flatnonzero(~np.asarray(self.directed) & (self.rows != self.columns))
            pairs = join_pairs(
                [pairs, Pairs(self.columns[back], self.rows[back], pairs.weights[back])]
            )
            origins = np.concatenate([origins, back])
        unused = [name for name in islice(self.attributes, 22) if name not in weighing][:20]
        details = {
            "format": self.kind,
            "directed": directed,
            "weight": " × ".join(weighing) or None,
        }
        network = Network(
            self.name, pairs, self.ids, _undirected=not directed, _from_text=self.from_text,
            _sorted_ids=self.sorted_ids, details={**details, "unused_attributes": unused},
            _sides=self.sides,
        )  # fmt: skip
        return network, origins

    def network(self, weight: Column | None) -> Network:
        if len(self.layer_names) > 1 or "layer" in map(simplify, self.attributes):
            warn_of_pooling(self.name)
        return self._entries(weight)[0]

    def layers(self, options: ReadOptions) -> tuple[Network, dict[str, Network]]:
        """Give all edges as one network, and each layer as its own."""
        names = self.layer_names
        codes = self.layer_codes
        if codes is None:
            wanted = [name for name in self.attributes if simplify(name) == simplify(options.layer)]
            if not wanted:
                raise InputError(
                    f"{self.name} has no layers, and no edge attribute {options.layer!r}"
                )
            if any(value is None for value in self.attributes[wanted[0]]):
                raise InputError(
                    f"{self.name}: some edges have no {wanted[0]}; give each its layer"
                )
            names, codes = number_names(map(str, self.attributes[wanted[0]]))
            others = {name: self.attributes[name] for name in self.attributes if name != wanted[0]}
            return replace(self, attributes=others, layer_names=names, layer_codes=codes).layers(
                options
            )
        whole, origins = self._entries(options.weight)
        return whole, split_layers(whole, names, codes[origins], keep_nodes=True)


def number_names(names: Iterable[Item], known: Iterable[Item] = ()) -> tuple[list[Item], Int32s]:
    """Number names in their order of appearance, after the known ones."""
    places = {name: place for place, name in enumerate(dict.fromkeys(known))}
    codes = np.fromiter((places.setdefault(name, len(places)) for name in names), np.int32)
    return list(places), codes


def warn_of_pooling(name: str) -> None:
    warn(f"{name}: its layers were pooled; `read_layers` (--layer layer) keeps them apart")


def split_layers(
    whole: Network, names: Iterable[object], codes: Integers, *, keep_nodes: bool
) -> dict[str, Network]:
    """Split the entries by layer. Without `keep_nodes`, a layer has only the nodes that it ties."""
    pairs = whole._pairs()
    layers = {}
    names = list(names)
    order = np.argsort(codes, kind="stable")
    sizes = np.bincount(codes, minlength=len(names))
    for name, rows in zip(names, np.split(order, np.cumsum(sizes)), strict=False):
        entries = each_array(itemgetter(rows), pairs)
        ids = whole.nodes
        sides = whole._sides
        if not keep_nodes:
            used, ends = np.unique(np.concatenate(entries[:2]), return_inverse=True)
            entries = Pairs(ends[: len(rows)], ends[len(rows) :], entries.weights)
            ids = ids[used]
            sides = None if sides is None else sides[used]
        layers[str(name)] = replace(
            whole, name=f"{whole.name}[{name}]", _entries=entries, _ids=ids, _sides=sides
        )
    return layers
