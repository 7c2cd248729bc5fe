"""Community detection with positive and negative evidence, on GPUs and CPUs.

The names in ``__all__`` are the public interface. All else is internal.
"""

from gpu_bipolar import measures
from gpu_bipolar._api.cluster import cluster
from gpu_bipolar._api.duo_louvain import duo_louvain
from gpu_bipolar._api.metrics import modularity, nmi
from gpu_bipolar._api.read import load, read, read_layers
from gpu_bipolar._api.shapley import AssociatedGraph, ShapleyValues, associated_graph, shapley
from gpu_bipolar._api.sweep import sweep
from gpu_bipolar._common.errors import BackendError, EvidenceWarning, InputError
from gpu_bipolar._common.network import Network
from gpu_bipolar._results.partition import Partition
from gpu_bipolar._results.plots import plot_sweep
from gpu_bipolar._version import __version__

__all__ = [
    "AssociatedGraph",
    "BackendError",
    "EvidenceWarning",
    "InputError",
    "Network",
    "Partition",
    "ShapleyValues",
    "__version__",
    "associated_graph",
    "cluster",
    "duo_louvain",
    "load",
    "measures",
    "modularity",
    "nmi",
    "plot_sweep",
    "read",
    "read_layers",
    "shapley",
    "sweep",
]
