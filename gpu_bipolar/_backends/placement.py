"""The choice of a backend at run time."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, field
from importlib.util import find_spec
from typing import Literal, TypeAlias

from cpu_fallback.contracts.arrays import Result
from cpu_fallback.contracts.backend import Backend
from cpu_fallback.cpp_kernels.backend import CppBackend
from cpu_fallback.cpp_kernels.library import NotBuiltError
from cpu_fallback.numpy_kernels.backend import NumpyBackend
from gpu_bipolar._backends.gpu_budget import GPU_BUDGET
from gpu_bipolar._common.declaration import OptionGroup, count_from, option
from gpu_bipolar._common.errors import BackendError, InputError
from gpu_bipolar._common.foreign import DaskClient
from gpu_bipolar._common.machine import Demand, reuse_freed_memory, usable_cores
from gpu_bipolar._common.progress import report
from gpu_bipolar._common.tuning import current_tuning

BackendName: TypeAlias = Literal["auto", "cuda", "cpu", "numpy", "numba"]


@dataclass
class Placement(OptionGroup):
    """Where the user asked a job to run, and notes on where it did."""

    topic = "Running"

    backend: BackendName = option(
        "auto", "Where to run; numba is another name for cpu.", is_common=True
    )
    threads: int | None = option(None, "The most CPU threads for the kernels.", count_from(1, 4096))
    device: int | None = option(None, "The GPU to use.", count_from(0, 4096))
    client: DaskClient = None
    notes: list[str] = field(default_factory=list)
    managed_memory: bool = option(False, "Let the GPU page a job larger than its memory.")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.client is not None and not hasattr(self.client, "run_on_scheduler"):
            raise InputError(
                "client must be a dask.distributed.Client, such as Client(address) or "
                "Client(cluster)"
            )
        if self.asks_for_cpu:
            for name in self.changed(["device", "managed_memory"]):
                raise InputError(
                    f"{name} is for a GPU, so it cannot go with backend {self.backend}"
                )

    def say(self, note: str) -> None:
        if note not in self.notes:
            self.notes.append(note)
            report("backend", note)

    def cpu_backend(self) -> NumpyBackend:
        """Open the C++ kernels, or NumPy's if those are asked for or the others are not built."""
        if self.backend == "numpy":
            return NumpyBackend()
        reuse_freed_memory()
        try:
            return CppBackend(self._cpu_threads)
        except NotBuiltError as error:
            if self.asks_for_cpu:
                raise BackendError(f"{error}, or use backend numpy") from error
            self.say(f"using NumPy, which is slower, because {error}")
            return NumpyBackend()

    @property
    def _cpu_threads(self) -> int:
        return self.threads or usable_cores()

    @property
    def asks_for_cpu(self) -> bool:
        return self.backend not in ("auto", "cuda")

    @property
    def asks_for_gpu(self) -> bool:
        return self.backend == "cuda" or self.device is not None or self.managed_memory

    def _may_choose_gpu(self, work: int) -> bool:
        return self.backend == "auto" and work >= current_tuning().gpu_entries

    def expects_gpu(self, work: int) -> bool:
        """Return whether `run` is likely to use a GPU, without opening one."""
        is_repaid = self._may_choose_gpu(work) and GPU_BUDGET.is_repaid(work // self._cpu_threads)
        is_likely = is_repaid and bool(find_spec("cupy"))
        return self.client is None and (self.asks_for_gpu or is_likely)

    def _tries_gpu(self, demand: Demand) -> bool:
        if self.asks_for_gpu or (self.backend == "auto" and demand.device is not None):
            return True
        if not self._may_choose_gpu(demand.work):
            return False
        # Without CuPy, trying costs nothing and says what to install.
        return not find_spec("cupy") or GPU_BUDGET.spend(demand.work // self._cpu_threads)

    def run(self, job: Callable[[Backend], Result], demand: Demand) -> Result:
        """Run a job on the backend asked for, or on the best that works."""
        if self._tries_gpu(demand):
            from gpu_bipolar._backends.gpu import run_on_gpu

            device = demand.device if self.device is None else self.device
            insist = self.backend == "cuda"
            try:
                return run_on_gpu(
                    job,
                    device,
                    demand,
                    self.cpu_backend,
                    managed=self.managed_memory,
                    insist=insist,
                )
            except BackendError as error:
                if insist:
                    raise
                self.say(f"using the CPU: {error}")
        with closing(self.cpu_backend()) as backend:
            return job(backend)
