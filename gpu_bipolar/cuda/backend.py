"""The CUDA backend: thin launchers over CuPy arrays."""

from cpu_fallback.contracts.backend import Backend
from cpu_fallback.contracts.matrices import (
    Level,
)
from cpu_fallback.derived import DerivedKernels
from gpu_bipolar.cuda.features import CudaFeatures
from gpu_bipolar.cuda.levels import CudaLevels
from gpu_bipolar.cuda.matrices import CudaMatrices
from gpu_bipolar.cuda.sampling import CudaShapley

# The host finishes a level of up to so many nodes and entries, in less time than its launches take.
# Origin: an estimate from counted launches. No other value was timed.
SMALL_LEVEL = 1 << 16


class CudaBackend(CudaMatrices, CudaLevels, CudaShapley, CudaFeatures, DerivedKernels):
    """See ``cpu_fallback.contracts.backend`` for what each kernel does."""

    def backend_for(self, level: Level) -> Backend:
        if level.size + len(level.targets) <= self._small_level:
            return self._host_backend
        return self
