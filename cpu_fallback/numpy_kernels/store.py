"""Arrays on the host, where nothing has to be moved."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cpu_fallback.contracts.arrays import ArrayModule, Element, to_host


class HostArrays:
    """See `ArrayStore` in ``cpu_fallback.contracts.backend``."""

    name = "numpy"
    xp: ArrayModule = np

    def close(self) -> None:
        """Nothing is held."""

    def free_memory(self) -> int:
        # Larger batches only leave the cache.
        return 1 << 28

    def upload(self, array: NDArray[Element]) -> NDArray[Element]:
        return to_host(array)

    def download(self, array: NDArray[Element]) -> NDArray[Element]:
        return array

    def download_all(self, arrays: Sequence[NDArray[Any]]) -> list[NDArray[Any]]:
        return list(arrays)
