"""Read what is added and removed, and apply it to a state's layers."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import PurePath

import numpy as np

from cpu_fallback.contracts.arrays import Ids, Int64s, Integers
from cpu_fallback.contracts.backend import Backend
from gpu_bipolar._common.checkpoint import fingerprint
from gpu_bipolar._common.errors import InputError, check_choice, warn
from gpu_bipolar._common.foreign import GraphLike, SourcesLike
from gpu_bipolar._common.network import NO_PAIRS, Network, pairs_of
from gpu_bipolar._common.node_ids import examples, object_array
from gpu_bipolar._inputs.align import as_strengths, make_layer, place_rows, symmetry_rule
from gpu_bipolar._inputs.linking import linked_ends
from gpu_bipolar._inputs.multiplex import NO_GRAPH, Role
from gpu_bipolar._io.options import name_of, paths_text
from gpu_bipolar._io.roles.network import load_network, read_pairs
from gpu_bipolar._pipeline.call import PAIR_ROLES
from gpu_bipolar._pipeline.sources import is_by_name
from gpu_bipolar._state.contents import State
from gpu_bipolar._state.folder import Folder
from gpu_bipolar._state.layers import PairWeights, symmetric_form

_OPPOSITE = {"add": "remove", "remove": "add"}


def both_ways(first: Integers, second: Integers) -> Int64s:
    """Return the sorted keys of some pairs, in both directions."""
    endpoints = np.array([first, second], np.int64)
    return np.unique(endpoints << 32 | endpoints[::-1])


@dataclass
class Editor:
    """Changes the layers and nodes of a state in memory."""

    folder: Folder
    state: State
    backend: Backend
    changed: list[Int64s] = field(default_factory=list)  # the keys that each input has changed
    notes: list[str] = field(default_factory=list)

    def _by_layer(self, given: SourcesLike) -> Iterator[tuple[int, GraphLike]]:
        roles = [layer.role for layer in self.state.layers]
        names: dict[str, int] = {
            role: roles.index(role) for role in roles if roles.count(role) == 1
        }
        names |= {layer.name: at for at, layer in enumerate(self.state.layers)}
        if not is_by_name(given):
            given = {} if given is None else {self.state.layers[0].name: given}
        assert isinstance(given, Mapping)
        for name, data in given.items():
            check_choice("layer", name, names)
            if self.state.layers[names[name]].name == NO_GRAPH:
                sources = ", ".join(layer.name for layer in self.state.layers[1 : -len(PAIR_ROLES)])
                raise InputError(
                    f"{self.folder.name} has no graph; name the layer to change: {sources}"
                )
            yield names[name], data

    def _is_repeat(self, verb: str, at: int, data: GraphLike, network: Network) -> bool:
        """Record a file. Return whether it was applied before, with the same name and rows."""
        if paths_text(data) is None:
            return False
        applied = self.state.facts.applied
        rows = fingerprint(at, network.nodes, *network._pairs())
        name = PurePath(network.name).name
        own_key = f"{verb} {rows} {name}"
        if own_key in applied:
            warn(f"{network.name} was applied to {self.folder.name} before, and is left out now")
            return True
        for key in list(applied):
            if key.startswith(f"{_OPPOSITE[verb]} {rows}"):
                del applied[key]  # That is undone, so it may come again.
            elif key.startswith(f"{verb} {rows}"):
                warn(f"{network.name} has the same rows as {applied[key]}, and counts again")
                break
        applied[own_key] = name
        return False

    def positions_of(self, network: Network, *, admits: bool = False) -> Integers:
        """Find the nodes of an input. Unknown ones become new nodes, or else give -1."""
        state = self.state
        ids = network._ids
        if ids is None:
            ids = place_rows(
                network.name, network._size, Network("the state", NO_PAIRS, state.nodes)
            )
        by_spelling = network._from_text or state.facts.from_text
        positions = self.folder.find_nodes(state, ids, by_spelling=by_spelling)
        new = np.flatnonzero(positions < 0)
        if admits and len(new):
            if len(new) == len(ids) and len(state.nodes) and ids.dtype != state.nodes.dtype:
                warn(
                    f"{network.name} ({examples(ids)}) shares no id with the state "
                    f"({examples(state.nodes)}), so all its nodes are new"
                )
            if network._from_text and ids.dtype == object:
                _warn_of_misspelt(network.name, ids[new], state.nodes)
            positions[new] = len(state.nodes) + np.arange(len(new))
            state.nodes = np.concatenate([state.nodes, _like(state.nodes, ids[new], by_spelling)])
        return positions

    def _read(self, verb: str, given: SourcesLike) -> Iterator[tuple[int, Network]]:
        for at, data in self._by_layer(given):
            role = self.state.layers[at].role
            name = name_of(data, verb)
            if role in PAIR_ROLES:
                network = read_pairs(data, name, role, len(self.state.nodes))
            else:
                network = as_strengths(load_network(data, name), role)
            if not self._is_repeat(verb, at, data, network):
                yield at, network

    def _set(self, at: int, changes: PairWeights) -> None:
        self.state.layers[at] = self.state.layers[at].with_changes(changes)
        self.changed.append(changes.keys)

    def _weights_of(self, network: Network, role: Role) -> PairWeights:
        """Return the symmetric entries of an input, on the state's nodes."""
        if role in PAIR_ROLES:
            keys = both_ways(*linked_ends(network, self.positions_of(network, admits=True)))
            return PairWeights(keys, np.ones(len(keys)), np.zeros(len(keys), np.uint8))
        rule = symmetry_rule(network, self.state.options.symmetrize, None)
        layer = make_layer(network, role, None, network._size, rule)
        matrix, directions = symmetric_form(self.backend, layer, network.nodes)
        rows, columns, weights = pairs_of(matrix)
        positions = self.positions_of(network, admits=True)
        keys = positions[rows] << 32 | positions[columns]
        return PairWeights(keys, weights, directions).where(np.argsort(keys))

    def add(self, given: SourcesLike) -> None:
        for at, network in self._read("add", given):
            layer = self.state.layers[at]
            added = self._weights_of(network, layer.role)
            before = layer.at(added.keys)
            after = before.plus(added)
            averaged = np.count_nonzero(
                (before.directions > 0) & (after.directions > before.directions)
            )
            if averaged:
                self.notes.append(
                    f"{network.name}: {averaged // 2:,} pairs were there in the other direction, "
                    "and the two directions were averaged"
                )
            self._set(at, after)

    def remove(self, given: SourcesLike) -> None:
        for at, network in self._read("remove", given):
            layer = self.state.layers[at]
            if layer.role in PAIR_ROLES:
                own = both_ways(*linked_ends(network, np.arange(network._size)))
            else:
                own = both_ways(*network._pairs()[:2])
            endpoints = np.array([own >> 32, own & 0xFFFFFFFF])
            first, second = self.positions_of(network)[endpoints]
            keys = np.where((first >= 0) & (second >= 0), first << 32 | second, -1)
            found = layer.at(np.sort(keys[keys >= 0]))
            removed = found.keys[found.is_present]
            absent = endpoints[:, ~np.isin(keys, removed) & (endpoints[0] <= endpoints[1])]
            if absent.size:
                pairs = object_array(list(map(tuple, network.nodes[absent[:, :4].T].tolist())))
                warn(
                    f"{network.name}: {absent.shape[1]:,} of its pairs are not in {layer.name} "
                    f"({examples(pairs)}), so they could not be removed"
                )
            self._set(
                at, PairWeights(removed, np.zeros(len(removed)), np.zeros(len(removed), np.uint8))
            )

    def nodes_to_remove(self, given: GraphLike) -> Integers:
        from gpu_bipolar._io.roles.nodes import with_nodes

        nobody = Network("remove_nodes", NO_PAIRS, np.empty(0, np.int64))
        network = with_nodes(nobody, given)
        positions = self.positions_of(network)
        unknown = network.nodes[positions < 0]
        if len(unknown):
            warn(f"remove_nodes names {len(unknown):,} unknown nodes ({examples(unknown)})")
        if len(self.state.nodes) and np.count_nonzero(positions >= 0) == len(self.state.nodes):
            raise InputError("remove_nodes names every node; delete the folder instead")
        return positions[positions >= 0]


def _warn_of_misspelt(name: str, new: Ids, nodes: Ids) -> None:
    """Warn of new ids that look like known ones, as reading all the files together would."""
    import pyarrow as pa
    import pyarrow.compute as pc

    from gpu_bipolar._io.tables.ids import folded, warn_of_lookalikes

    with suppress(pa.ArrowException, UnicodeEncodeError):  # The known ids are not all text.
        known, added = (pa.array(ids, pa.large_string()) for ids in (nodes, new))
        alike = known.filter(pc.is_in(folded(known), folded(added)))
        if len(alike):
            warn_of_lookalikes(name, pa.concat_arrays([alike, added]))


def _like(nodes: Ids, new: Ids, by_spelling: bool) -> Ids:
    """Return new ids as text, if they came from a file and the others are text."""
    is_text = by_spelling and len(nodes) > 0 and isinstance(nodes[0], str)
    return new.astype(str).astype(object) if is_text and new.dtype == np.int64 else new
