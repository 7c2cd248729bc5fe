"""Tell partitioned input, which goes straight to the workers, from other input."""

import os
from pathlib import Path

from gpu_bipolar._common.foreign import GraphLike, library_of
from gpu_bipolar._io.load import Unread, is_path


def is_partitioned(data: GraphLike) -> bool:
    data = data.value if isinstance(data, Unread) else data
    if is_path(data):
        return "://" in os.fsdecode(data) or Path(data).expanduser().is_dir()
    return "dask" in library_of(data) or "dask_expr" in library_of(data)
