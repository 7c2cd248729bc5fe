"""Tell partitioned input, which goes straight to the workers, from other input."""

from gpu_bipolar._common.foreign import GraphLike, library_of
from gpu_bipolar._common.locations import ending, is_folder, is_url
from gpu_bipolar._io.options import is_path, unwrapped


def is_partitioned(data: GraphLike) -> bool:
    data = unwrapped(data).value
    if is_path(data):
        return is_folder(data) or (is_url(data) and ending(data) == ".parquet")
    return "dask" in library_of(data) or "dask_expr" in library_of(data)
