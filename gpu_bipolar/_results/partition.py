"""The result of a run."""

import os
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from gpu_bipolar._common.errors import InputError, check_choice
from gpu_bipolar._common.labels import largest_first
from gpu_bipolar._common.options import Options
from gpu_bipolar._inputs.align import Dataset

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(repr=False, eq=False)
class Partition:
    """Communities, and how they were found.

    Attributes
    ----------
    labels : numpy.ndarray
        The community of each node, from 0 to k-1, largest first.
    nodes : numpy.ndarray
        The caller's ids, in the same order.
    quality : float
        The value of the objective on M.
    levels : list of numpy.ndarray
        Labels after each level, finest first. The last is `labels`.
    objective, backend : str
        What "auto" came to.
    seed : int
    options : dict
        The options of the run; a function appears by its name.
    notes : list of str
        What was done to the input, and why a backend was passed over.
    confidence : numpy.ndarray or None
        With ``polish``: each node's probability of being in its community.
    strengths : dict or None
        With ``polish``: what the graph and each source tell about the communities.
    stability : numpy.ndarray or None
        With ``restarts``: the mean Jaccard index between a node's community and its
        communities in the other runs.

    Examples
    --------
    >>> part = gb.cluster([("a", "b"), ("b", "c"), ("a", "c"), ("x", "y")])
    >>> part.labels.tolist(), part.nodes.tolist()
    ([0, 0, 0, 1, 1], ['a', 'b', 'c', 'x', 'y'])
    """

    __module__ = "gpu_bipolar"

    labels: NDArray[np.int64]
    nodes: NDArray[Any]
    quality: float = float("nan")
    objective: str = "unknown"
    backend: str = "unknown"
    options: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    confidence: NDArray[np.float64] | None = None
    strengths: dict[str, float] | None = None
    stability: NDArray[np.float64] | None = None
    _maps: list[NDArray[Any]] = field(default_factory=list)  # from each finer level to the next
    _inputs: tuple[Dataset, Options] | None = None

    @property
    def seed(self) -> int | None:
        return self.options.get("seed")

    @cached_property
    def levels(self) -> list[NDArray[np.int64]]:
        levels, labels = [], np.arange(len(self.labels))
        for step in self._maps:
            labels = step[labels]
            levels.append(largest_first(labels))
        return [*levels, self.labels]

    def __repr__(self) -> str:
        sizes = np.bincount(self.labels)
        shown = ", ".join(map(str, sizes[:5])) + (", …" if len(sizes) > 5 else "")
        return (
            f"<Partition: {len(self.labels):,} nodes in {len(sizes):,} communities ({shown}), "
            f"{self.objective} {self.quality:.4f}, backend {self.backend}>"
        )

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_inputs": None}

    def _data(self) -> tuple[Dataset, Options]:
        if self._inputs is None:
            raise InputError(
                "this result does not hold its graph and sources, as it was loaded or computed "
                "in shards. Run cluster again on one machine, with initial=result"
            )
        return self._inputs

    def _columns(self, *, levels: bool) -> dict[str, NDArray[Any]]:
        columns = {"node": self.nodes, "community": self.labels}
        extras = {"confidence": self.confidence, "stability": self.stability}
        if levels:
            columns |= {f"level_{at + 1}": level for at, level in enumerate(self.levels[:-1])}
        return columns | {name: values for name, values in extras.items() if values is not None}

    def communities(self) -> list[set[Any]]:
        """Give the communities as sets of node ids, as NetworkX takes them.

        Examples
        --------
        >>> gb.cluster([(1, 2), (3, 4)]).communities()
        [{1, 2}, {3, 4}]
        """
        ordered = self.nodes[np.argsort(self.labels, kind="stable")]
        groups = np.split(ordered, np.cumsum(np.bincount(self.labels)))
        return [set(group.tolist()) for group in groups[:-1]]

    def to_frame(self) -> Any:
        """Give a pandas frame of node and community, and confidence and stability if known.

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

    def summary(self) -> Any:
        """Tell why each community formed.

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
        from gpu_bipolar._results.matrices import summarise

        return summarise(self._data()[0], self.labels)

    def matrix(self, name: str = "M") -> tuple[Any, float]:
        """Give a matrix of the method as S and c, where the matrix is S + cJ.

        Parameters
        ----------
        name : {"A", "F+", "F-", "M"}
            For a signed objective, M is M⁺ − M⁻.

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
        from gpu_bipolar._results.matrices import MATRICES, method_matrix

        check_choice("matrix", name, MATRICES)
        return method_matrix(*self._data(), name)

    def to_cugraph(self) -> Any:
        """Export M as an undirected ``cugraph.Graph`` whose vertex i is ``nodes[i]``.

        M must be sparse: with a background, as ``bipolar_op="mean"`` gives, it is refused.

        Examples
        --------
        >>> cugraph.leiden(part.to_cugraph())  # doctest: +SKIP
        """
        from gpu_bipolar._io.gpu_objects import to_cugraph

        return to_cugraph(*self.matrix("M"))

    def save(self, path: str | os.PathLike[str], *, details: bool = False) -> None:
        """Write the result, replacing the file only once it is complete.

        Parameters
        ----------
        path : path
            Its ending picks the format: .csv, .tsv, .json, .parquet or .graphml. The last
            three keep everything, and `load` restores it.
        details : bool
            Add levels, confidence and stability to a .csv or .tsv file too.

        Examples
        --------
        >>> gb.cluster([(1, 2), (3, 4)]).save("communities.json")
        """
        from gpu_bipolar._results.saving import save_partition

        save_partition(self, path, details=details)

    def plot(self, kind: str = "auto") -> "Figure":
        """Draw the result with Matplotlib.

        Parameters
        ----------
        kind : {"auto", "matrices", "network"}
            A, F⁺, F⁻ and M ordered by community, or the nodes with their positive and
            negative ties. "auto" draws the network up to 60 nodes.

        Examples
        --------
        >>> gb.cluster([(1, 2), (3, 4)]).plot("matrices").savefig("matrices.png")
        """
        from gpu_bipolar._results.plots import plot_partition

        return plot_partition(self, kind)
