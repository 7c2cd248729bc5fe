"""Distinguish several views of the nodes from one table, as `features=` takes both."""

import os
from collections.abc import Collection, Mapping

from scipy import sparse

from gpu_bipolar._common.errors import InputError, check_choice, quiet
from gpu_bipolar._common.foreign import GraphLike, is_frame, library_of
from gpu_bipolar._common.network import Network
from gpu_bipolar._io.opener import open_node_data
from gpu_bipolar._io.options import NodeHints, Unread, is_path, name_of
from gpu_bipolar._io.several import are_surely_parts, may_name_files, parts_of


def _is_view(value: object) -> bool:
    """Return whether a value has rows of its own, and so is neither a row nor a column."""
    if isinstance(value, str):
        return may_name_files([value])
    has_rows = len(getattr(value, "shape", ())) == 2 or is_frame(value)
    return has_rows or isinstance(value, os.PathLike | Unread | Network)


def _are_views(items: Collection[object]) -> bool:
    are_rows = all(getattr(item, "shape", (0,))[:1] == (1,) for item in items)
    return all(map(_is_view, items)) and not are_rows


def _are_parts(items: list[GraphLike]) -> bool:
    """Return whether these are tables with the same columns, about other nodes."""
    from gpu_bipolar._io.tables.table import Table, as_list

    if not (len(items) > 1 and parts_of(items) and are_surely_parts(items)):
        return False
    with quiet():  # They are read again.
        opened = [open_node_data(item, "features", NodeHints(None)) for item in items]
    tables = [table for table in opened if isinstance(table, Table) and table.columns]
    if len(tables) < len(opened) or any(table.header != tables[0].header for table in tables):
        return False
    return as_list(tables[0].columns[0]) != as_list(tables[1].columns[0])


def _embeddings(given: GraphLike, graph: GraphLike) -> GraphLike:
    """Replace the keys of an AnnData's `obsm` by what it holds there."""
    if "anndata" not in library_of(graph):
        return given

    def is_key(value: object) -> bool:
        return isinstance(value, str) and (value in graph.obsm or not _is_view(value))

    def looked_up(value: GraphLike) -> GraphLike:
        if not is_key(value):
            return value
        check_choice("key of obsm", value, list(graph.obsm))
        return graph.obsm[value]

    items = [given] if isinstance(given, str) else given
    if isinstance(items, list | tuple) and len(items) != graph.n_obs and any(map(is_key, items)):
        return {
            item if is_key(item) else name_of(item, f"features[{at}]"): looked_up(item)
            for at, item in enumerate(items)
        }
    if isinstance(given, dict) and len(given) != graph.n_obs and all(map(is_key, given.values())):
        return {name: looked_up(key) for name, key in given.items()}
    return given


def named_views(given: GraphLike, graph: GraphLike = None) -> list[tuple[str, GraphLike]]:
    """Return each view with its name. Anything but a list or a dict of tables is one view."""
    given = _embeddings(given, graph)
    if isinstance(given, Mapping) and _are_views(given.values()):
        return [(str(name), view) for name, view in given.items()]
    if type(given) in (list, tuple) and _are_views(given) and not _are_parts(list(given)):
        return [(name_of(view, f"features[{at}]"), view) for at, view in enumerate(given)]
    return [(name_of(given, "features"), given)]


def graph_for_views(graph: GraphLike) -> GraphLike:
    """Let an AnnData without a graph stand for its cells alone."""
    if "anndata" not in library_of(graph) or len(graph.obsp):
        return graph
    no_edges = sparse.csr_array((graph.n_obs, graph.n_obs))
    return type(graph)(obs=graph.obs[[]], obsp={"connectivities": no_edges})


def refuse_several(given: GraphLike) -> None:
    if not is_path(given) and len(named_views(given)) > 1:
        raise InputError("features holds several views; call similarity for each of them")
