"""What NetworkX reads of the backend whenever it is imported.

The wheel also installs this file as a top-level module, so that reading it imports nothing.
"""

_DECLINED = "Graphs with negative weights, and functions as `weight`, are declined."


def get_info() -> dict[str, object]:
    names = [
        f"{way}_{what}" for way in ("louvain", "leiden") for what in ("communities", "partitions")
    ]
    return {
        "backend_name": "gpu_bipolar",
        "project": "gpu-bipolar",
        "package": "gpu_bipolar",
        "short_summary": "Louvain and Leiden, on a GPU or on all CPU cores.",
        "functions": {name: {"additional_docs": _DECLINED} for name in names},
    }
