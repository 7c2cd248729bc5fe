"""Community detection with positive and negative evidence, on GPUs and CPUs.

The names in ``__all__`` are the public interface. All else is internal.
"""

import sys as _sys

from gpu_bipolar import measures
from gpu_bipolar._api import public_names as _public_names
from gpu_bipolar._api.cluster import cluster
from gpu_bipolar._api.detect import detect, similarity
from gpu_bipolar._api.duo_louvain import duo_louvain
from gpu_bipolar._api.metrics import compare, modularity, nmi
from gpu_bipolar._api.read import load, read, read_layers
from gpu_bipolar._api.shapley import associated_graph, shapley
from gpu_bipolar._api.sweep import plot_sweep, sweep
from gpu_bipolar._association.results import AssociatedGraph, ShapleyValues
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
    "read",
    "read_layers",
    "shapley",
    "similarity",
    "sweep",
]


_public_names.claim(_sys.modules[__name__])
_public_names.claim(measures)
_public_names.answer_to_old_names(_sys.modules[__name__])
