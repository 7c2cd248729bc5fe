"""The evidence of `detect`, for a result that `cluster` has made."""

from cpu_fallback.contracts.arrays import Integers
from gpu_bipolar._aggregation.edge_counts import count_edges
from gpu_bipolar._aggregation.thinning import thin
from gpu_bipolar._common.checkpoint import Stage, StepCache
from gpu_bipolar._detection.evidence import is_too_small_to_tell, weigh_evidence
from gpu_bipolar._detection.gains import Layers
from gpu_bipolar._detection.search import Search
from gpu_bipolar._inputs.multiplex import Multiplex
from gpu_bipolar._results.matrices import on_cpu


def evidence_of(given: Multiplex, labels: Integers) -> tuple[float, bool]:
    """Return the evidence per node, and whether there are too few edges to judge it."""
    with on_cpu(given) as multiplex:
        backend = multiplex.backend
        multiplex = thin(multiplex).multiplex
        layers = Layers(backend, count_edges(multiplex))
        search = Search(multiplex, layers, 0, StepCache(backend, Stage()))
        return weigh_evidence(search, labels.astype("int32")), is_too_small_to_tell(search)
