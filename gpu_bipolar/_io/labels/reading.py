"""The entry for labels. PyArrow is imported only when a file or a table needs it."""

from cpu_fallback.contracts.arrays import Ids
from gpu_bipolar._common.foreign import LabelsLike
from gpu_bipolar._io.labels.given import GivenLabels
from gpu_bipolar._io.labels.objects import labels_of_object
from gpu_bipolar._io.load import is_path


def read_labels(name: str, given: LabelsLike, nodes: Ids | None = None) -> GivenLabels:
    """Read labels in any form. `nodes`, if known, tell some forms apart."""
    if is_path(given):
        from gpu_bipolar._io.labels.files import read_label_file

        return read_label_file(given, nodes).given
    return labels_of_object(name, given, nodes)
