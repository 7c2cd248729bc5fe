"""Community detection with positive and negative evidence, on GPUs and CPUs.

Five names cover most work:

detect
    Find communities, and choose the settings from the data.
cluster
    Find communities by Louvain or Leiden, with the settings that you give.
read
    Open a file or a table, where its format or its columns need saying.
Partition
    The result. It has ``nodes`` and ``labels``, and can `describe`, `explain` and `save` itself.
compare
    Measure how two results differ.

A graph may be a path, a matrix, a data frame, a NetworkX or igraph graph, or a list of edges.
So may the other sources, which say who belongs together (positive) or apart (negative).

>>> import gpu_bipolar as gb
>>> graph = [(1, 2), (2, 3), (1, 3), (3, 4), (4, 5), (5, 6), (4, 6)]
>>> part = gb.detect(graph)
>>> part.communities()
[{1, 2, 3}, {4, 5, 6}]
>>> other = gb.cluster(graph, positive=[[(1, 2), (3, 4), (5, 6)]])
>>> other.communities()
[{1, 2}, {3, 4}, {5, 6}]
>>> round(gb.compare(part, other).nmi, 2)
0.52

``help(gb.detect)`` lists a function's options. The names in ``__all__`` are the public interface.
"""

import sys as _sys

from gpu_bipolar import measures
from gpu_bipolar._api.cluster import cluster, duo_louvain
from gpu_bipolar._api.detect import detect, similarity
from gpu_bipolar._api.metrics import compare, modularity, nmi
from gpu_bipolar._api.read import load, projection, read, read_layers
from gpu_bipolar._api.shapley import associated_graph, shapley
from gpu_bipolar._api.sweep import plot_sweep, sweep
from gpu_bipolar._api.update import update
from gpu_bipolar._association.results import AssociatedGraph, ShapleyValues
from gpu_bipolar._common import earlier_releases as _earlier_releases
from gpu_bipolar._common import public_names as _public_names
from gpu_bipolar._common.errors import BackendError, EvidenceWarning, InputError
from gpu_bipolar._common.network import Network
from gpu_bipolar._results.comparing import Comparison
from gpu_bipolar._results.explaining import Explanation
from gpu_bipolar._results.partition import Partition
from gpu_bipolar._version import __version__

__all__ = [
    "AssociatedGraph",
    "BackendError",
    "Comparison",
    "EvidenceWarning",
    "Explanation",
    "InputError",
    "Network",
    "Partition",
    "ShapleyValues",
    "__version__",
    "associated_graph",
    "cluster",
    "compare",
    "detect",
    "duo_louvain",
    "load",
    "measures",
    "modularity",
    "nmi",
    "plot_sweep",
    "projection",
    "read",
    "read_layers",
    "shapley",
    "similarity",
    "sweep",
    "update",
]


_public_names.publish(_sys.modules[__name__])
_earlier_releases.answer_to_stored_names(_sys.modules[__name__])
