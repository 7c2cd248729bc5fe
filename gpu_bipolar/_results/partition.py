"""The result of a run."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any, Self, get_args

from scipy import sparse

from gpu_bipolar._common.errors import InputError, check_choice
from gpu_bipolar._common.foreign import DataFrame, FilePath, GraphLike, GraphObject, LabelsLike
from gpu_bipolar._common.labels import as_sets
from gpu_bipolar._common.public_names import PublicType
from gpu_bipolar._results.aligning import align_to
from gpu_bipolar._results.cohesion import summarise
from gpu_bipolar._results.describing import description_table
from gpu_bipolar._results.events import events_of
from gpu_bipolar._results.explaining import Explanation, explain
from gpu_bipolar._results.matrices import (
    MatrixName,
    list_memberships,
    result_matrix,
    to_cugraph,
)
from gpu_bipolar._results.plots import PlotKind, plot_partition
from gpu_bipolar._results.record import Record
from gpu_bipolar._results.tree import tree_table

if TYPE_CHECKING:
    import pyarrow as pa
    from matplotlib.figure import Figure


class Partition(Record, metaclass=PublicType):
    """Communities, and how they were found.

    Attributes
    ----------
    labels : numpy.ndarray
        The community of each node, from 0 to k-1, largest first; `aligned_to` gives other ids.
    nodes : numpy.ndarray
        The caller's ids, in the same order.
    quality : float
        The value of the objective on M.
    levels : list of numpy.ndarray
        Nested partitions, finest first. The last is `labels`.
    objective, backend : str
        What "auto" came to.
    resolution : float
        The one given, or the one chosen.
    seed : int
    options : dict
        The options of the run; a function appears by its name.
    notes : list of str
        What was done to the input, and why a backend was passed over.
    warnings : tuple of str
        Those that the run gave.
    sides : numpy.ndarray or None
        With the bipartite objective: 0 for a row or first end, 1 for a column or second end,
        and -1 for a node that nothing places.
    births, deaths, moved : list, list, numpy.ndarray, or None
        From `aligned_to` or ``update``: the ids that are new and gone, and the nodes whose id
        changed.
    shares : dict or None
        With sources in `cluster`: how much M changes without the graph or each source, as
        parts of 1.
    confidence : numpy.ndarray or None
        For each node, from 0 to 1. From ``polish``: its probability of being in its community.
        From `detect`: that, lowered where its edges leave the community or other resolutions
        place it elsewhere; a rank, not a probability.
    scales : list of numpy.ndarray, or None
        From `detect`: the labels of up to five partitions, from few communities to many. One is
        `labels`. They need not nest.
    evidence : float or None
        From `detect`: nats per node, above zero where communities stand out from chance.
    strengths : dict or None
        From `detect` or ``polish``: what the graph and each source tell about the communities.
    stability : numpy.ndarray or None
        With ``restarts``: the mean Jaccard index between a node's community and its
        communities in the other runs.

    Examples
    --------
    >>> part = gb.cluster([("a", "b"), ("b", "c"), ("a", "c"), ("x", "y")])
    >>> part.labels.tolist(), part.nodes.tolist()
    ([0, 0, 0, 1, 1], ['a', 'b', 'c', 'x', 'y'])
    """

    def communities(self) -> list[set[Any]]:
        """Return the communities as sets of node ids, as NetworkX takes them, largest first.

        Examples
        --------
        >>> gb.cluster([(1, 2), (3, 4)]).communities()
        [{1, 2}, {3, 4}]
        """
        return as_sets(self.nodes, self._ranked()[0])

    def aligned_to(self, earlier: LabelsLike) -> Self:
        """Return the same communities under the ids of an earlier run, where they match.

        Among the nodes that both runs have, communities C and D match if::

            |C ∩ D| ≥ min(|C|, |D|) / 2

        Pairs are taken in order of |C ∩ D|, each community once. So the largest part of a split
        keeps the id, as does the largest part of a merger. The others get ids never used before.

        Parameters
        ----------
        earlier : Partition, path, or labels in any other form
            Its labels must be whole numbers.

        Returns
        -------
        Partition
            With `births`, `deaths` and `moved`. Its labels may have gaps.

        Examples
        --------
        >>> monday = gb.cluster([(1, 2), (3, 4), (5, 6)])
        >>> friday = gb.cluster([(3, 4), (4, 2), (5, 6), (7, 8)]).aligned_to(monday)
        >>> friday.labels.tolist(), friday.births, friday.deaths, friday.moved.tolist()
        ([1, 1, 1, 2, 2, 3, 3], [3], [0], [2])
        """
        return align_to(self, earlier)

    @property
    def events(self) -> "pa.Table | None":
        """What happened to the communities in an update or `aligned_to`; otherwise None.

        Each row has an ``event``, a ``community``, and a list of ``others``:

        - "birth" and "death": the id is new, or gone.
        - "split": each of the others is new, and has at least half of its nodes from the community.
        - "merge": each of the others is gone, and the community took at least half of its nodes.

        Examples
        --------
        >>> monday = gb.cluster([(1, 2), (3, 4), (5, 6)])
        >>> friday = gb.cluster([(1, 2), (2, 3), (1, 3), (3, 4), (2, 4), (5, 6)])
        >>> friday.aligned_to(monday).events.to_pylist()[-1]
        {'event': 'merge', 'community': 0, 'others': [1]}
        """
        return events_of(self)

    def to_frame(self) -> DataFrame:
        """Return a pandas frame of node and community, and confidence and stability if known.

        Examples
        --------
        >>> gb.cluster([(1, 2), (3, 4)]).to_frame().columns.tolist()
        ['node', 'community']
        """
        try:
            import pandas as pd
        except ImportError as error:
            raise InputError("to_frame needs pandas: run `pip install pandas`") from error
        return pd.DataFrame(self._columns(levels=False))

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        """Offer the columns of `to_frame`, so that ``pa.table(part)`` and Polars take a result."""
        import pyarrow as pa

        from gpu_bipolar._results.csv_output import arrow_column

        columns = {name: arrow_column(cells) for name, cells in self._columns(levels=False).items()}
        return pa.table(columns).__arrow_c_stream__(requested_schema)

    def memberships(self) -> "pa.Table":
        """Return each node's likeliest communities, for those who want overlap.

        A probability is the community's share of the votes in polish, which `detect` includes.

        Returns
        -------
        pyarrow.Table
            ``node``, ``community`` and ``probability``: up to three rows a node, its own first.

        Examples
        --------
        >>> gb.detect([(1, 2), (3, 4)]).memberships().to_pylist()[0]
        {'node': 1, 'community': 0, 'probability': 1.0}
        """
        return list_memberships(self)

    def tree(self) -> "pa.Table":
        """Return the communities at every level, as ``leaf_size`` has split them.

        Without that option, the lower levels are the result's `levels`.

        Returns
        -------
        pyarrow.Table
            A row for each node at each level that it reaches: ``node``, ``level`` (0 is the top),
            ``community`` (unique over all levels), its ``parent``, and ``is_leaf``.

        Examples
        --------
        >>> paths = [(node, node + 1) for node in range(40) if node % 4 < 3]
        >>> gb.cluster(paths, leaf_size=2).tree().to_pylist()[-1]
        {'node': 39, 'level': 1, 'community': 29, 'parent': 9, 'is_leaf': True}
        """
        return tree_table(self)

    def describe(
        self, attributes: GraphLike = None, *, level: int | None = None, sort_by: str = "size"
    ) -> "pa.Table":
        """Describe each community.

        With w the weights of the layers that attract, each layer adding up to 1::

            cohesion(C) = Σ_{i∈C, j∈C} w_ij / Σ_{i∈C, j} w_ij

        Parameters
        ----------
        attributes : path, table, matrix, dict or graph, optional
            Any data about the nodes; by default, the features of the run.
        level : int, optional
            A level of `tree`. With it, or with ``leaf_size``, the table also has each community's
            ``parent`` and ``children``.
        sort_by : str
            "size", "cohesion", the name of a column of numbers, a trait such as "town = Leeds", or
            the name of a source. The last three add the column ``mean``: the community's mean, its
            share of the trait, or its members' mean weight to each other in that source.

        Returns
        -------
        pyarrow.Table
            A row for each community, highest first: ``community``, ``size``, ``cohesion``, the
            five ``members`` with most weight inside, and up to three ``traits`` that set it
            apart. Random data gets a trait in at most one call of 1,000. For a result without its
            inputs, cohesion and members are null. With sources from `projection`, ``shared`` names
            the three values that give the community most weight.

        Examples
        --------
        >>> edges = [(a, b) for a in range(40) for b in range(a) if a // 20 == b // 20]
        >>> years = {node: {"year": 2008 + node // 20} for node in range(40)}
        >>> gb.cluster(edges).describe(years)["traits"][0].as_py()
        ['year = 2008: 100%, against 50% overall']
        """
        return description_table(self, attributes, level, sort_by)

    def explain(self, node: Hashable, other: Hashable = None) -> Explanation:
        """Explain why a node is in its community, and not in its best rival or with another node.

        With w its weights in M and p the objective's penalty, the move from C to D costs::

            2 ((w_iC − p_iC) − (w_iD − p_iD)) / W

        Parameters
        ----------
        node : id
        other : id, optional
            The node whose community is to be the rival.

        Returns
        -------
        Explanation

        Examples
        --------
        >>> gb.cluster([("a", "b", 3), ("b", "c", 1), ("c", "d", 4)]).explain("b")
        b is in community 0.
        To community 0:
          graph         3  a (3)
        To community 1:
          graph         1  c (1)
        Moving to community 1 would cost 0.438 in quality.
        """
        return explain(self, node, other)

    def summary(self) -> "pa.Table":
        """Sum each community's weights by source, to show why it formed.

        Returns
        -------
        pyarrow.Table
            A row for each community and layer: ``community``, ``size``, ``source``, and the
            layer's ``positive_inside``, ``positive_across``, ``negative_inside`` and
            ``negative_across`` weight in its own units, each pair counted once.

        Examples
        --------
        >>> gb.cluster([(1, 2, 5.0), (3, 4, 1.0)]).summary()["positive_inside"].to_pylist()
        [5.0, 1.0]
        """
        return summarise(self._data()[0], *self._ranked())

    def matrix(self, name: MatrixName = "M") -> tuple[sparse.csr_array, float]:
        """Return a matrix of the method as S and c, where the matrix is S + cJ.

        Parameters
        ----------
        name : {"A", "F+", "F-", "M"}
            For a signed objective, M is M⁺ − M⁻. After `detect`, F⁺ and F⁻ are M⁺ and M⁻.

        Returns
        -------
        scipy.sparse.csr_array, float
            The stored part, in the order of `nodes`, and the constant background.

        Examples
        --------
        >>> stored, background = gb.cluster([(1, 2, 5.0)]).matrix("M")
        >>> stored.toarray().tolist(), background
        ([[0.0, 5.0], [5.0, 0.0]], 0.0)
        """
        check_choice("matrix", name, get_args(MatrixName))
        return result_matrix(*self._data(), name)

    def to_cugraph(self) -> GraphObject:
        """Export M as an undirected ``cugraph.Graph`` whose vertex i is ``nodes[i]``.

        M must be sparse: with a background, as ``bipolar_op="mean"`` gives, it is refused.

        Examples
        --------
        >>> cugraph.leiden(part.to_cugraph())  # doctest: +SKIP
        """
        return to_cugraph(*self.matrix("M"))

    def save(self, path: FilePath, *, details: bool = False) -> None:
        """Write the result, replacing the file only once it is complete.

        Parameters
        ----------
        path : path
            Its ending picks the format: .csv, .tsv, .json, .parquet or .graphml. The last
            three keep everything, and `load` restores it.
        details : bool
            Add levels, branches, scales, confidence and stability to a .csv or .tsv file too.

        Examples
        --------
        >>> gb.cluster([(1, 2), (3, 4)]).save("communities.json")
        """
        from gpu_bipolar._results.saving import save_partition

        save_partition(self, path, details=details)

    def report(self, path: FilePath, attributes: GraphLike = None) -> None:
        """Write one web page that explains the result. It needs no network.

        It tells whether the result stands out from chance, maps and describes the communities, and
        shows what each source says, the least certain nodes, and how to repeat the run. A reader
        can search for a node, and walk down the `tree`.

        Parameters
        ----------
        path : path
            Ending in .html or .htm.
        attributes : optional
            As for `describe`.

        Examples
        --------
        >>> gb.cluster([(1, 2), (3, 4)]).report("result.html")
        """
        from gpu_bipolar._results.report.page import write_report

        write_report(self, path, attributes)

    def _repr_html_(self) -> str:
        from gpu_bipolar._results.report.page import short_form

        return short_form(self)

    def plot(self, kind: PlotKind = "auto") -> "Figure":
        """Draw the result with Matplotlib.

        Parameters
        ----------
        kind : {"auto", "matrices", "network", "communities"}
            A, F⁺, F⁻ and M ordered by community; the nodes with their positive and negative edges;
            or a map with a disc for each of the 40 largest communities. "auto" draws the network
            up to 60 nodes, and else the matrices.

        Examples
        --------
        >>> gb.cluster([(1, 2), (3, 4)]).plot("matrices").savefig("matrices.png")
        """
        return plot_partition(self, kind)
