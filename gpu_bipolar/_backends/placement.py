"""The choice of a backend at run time."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, field
from typing import Literal, TypeAlias

from cpu_fallback.arrays import Result
from cpu_fallback.numpy_kernels.backend import NumpyBackend
from cpu_fallback.protocol import Backend
from gpu_bipolar._backends.cpu import LEDGER
from gpu_bipolar._common.declaration import OptionGroup, count_from, option
from gpu_bipolar._common.errors import BackendError, InputError
from gpu_bipolar._common.foreign import DaskClient
from gpu_bipolar._common.machine import Demand, usable_cores
from gpu_bipolar._common.progress import report

BackendName: TypeAlias = Literal["auto", "cuda", "numba", "numpy"]
_CUDA_ENTRIES = 2_000_000


@dataclass
class Placement(OptionGroup):
    """Where the user asked a job to run, and notes on where it did."""

    topic = "Running"

    backend: BackendName = option("auto", "The kernels to use.")
    threads: int | None = option(None, "The most CPU threads to use.", count_from(1, 4096))
    device: int | None = option(None, "The GPU to use.", count_from(0, 4096))
    client: DaskClient = None
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.client is not None and not hasattr(self.client, "wait_for_workers"):
            raise InputError("client must be a dask.distributed.Client, such as Client(address)")
        if self.device is not None and self.backend in ("numba", "numpy"):
            raise InputError(f"device picks a GPU, so it cannot go with backend {self.backend}")

    def say(self, note: str) -> None:
        self.notes.append(note)
        report("backend", note)

    def cpu_backend(self, work: int) -> NumpyBackend:
        """Choose the CPU's kernels for so many entries' worth of work."""
        try:
            if self.backend != "numba" and (
                self.backend == "numpy" or not LEDGER.favours_numba(work)
            ):
                return NumpyBackend()
            from cpu_fallback.numba_kernels.backend import NumbaBackend
        except (ImportError, OSError) as error:
            if self.backend == "numba":
                raise BackendError(
                    f"Numba cannot be imported ({error}); reinstall it or use backend numpy"
                ) from error
            self.say(f"using NumPy, which is slower, because Numba cannot be imported ({error})")
            return NumpyBackend()
        LEDGER.settled = True
        return NumbaBackend(self.threads or usable_cores())

    def run(self, job: Callable[[Backend], Result], demand: Demand) -> Result:
        """Run a job on the backend asked for, or on the best that works."""
        invited = demand.on_device or self.device is not None or demand.work >= _CUDA_ENTRIES
        if self.backend == "cuda" or (self.backend == "auto" and invited):
            from gpu_bipolar._backends.gpu import run_on_gpu

            try:
                return run_on_gpu(job, self.device, demand.device_bytes, self.cpu_backend)
            except BackendError as error:
                if self.backend == "cuda":
                    raise
                self.say(f"using the CPU: {error}")
        with closing(self.cpu_backend(demand.work)) as backend:
            return job(backend)
