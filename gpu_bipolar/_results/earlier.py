"""An earlier result, from labels in any form whose numbers are to be kept."""

import re

import numpy as np

from cpu_fallback.contracts.arrays import Ids
from gpu_bipolar._common.errors import InputError
from gpu_bipolar._common.foreign import LabelsLike
from gpu_bipolar._common.node_ids import examples
from gpu_bipolar._io.roles.given_labels import GivenLabels
from gpu_bipolar._io.roles.labels import open_labels
from gpu_bipolar._results.record import Record


def _as_written(name: str, given: GivenLabels, nodes: Ids) -> Record:
    if given.words is not None and all(
        re.fullmatch("[0-9]{1,18}", str(word)) for word in given.words
    ):
        numbers = np.array([*map(int, given.words), -1])  # Scanpy writes its labels as text.
        given = given._replace(numbers=numbers[given.codes])
    if given.numbers is None or given.numbers.min(initial=0) < -1:
        raise InputError(
            f"{name} has labels that cannot serve as ids ({examples(given.names())}); give whole "
            "numbers from 0"
        )
    if given.ids is not None:
        return Record(given.numbers, given.ids)
    if len(given.numbers) != len(nodes):
        raise InputError(
            f"{name} has {len(given.numbers):,} labels for {len(nodes):,} nodes; give one for "
            "each, in the order of the nodes, or a dict from node to label"
        )
    return Record(given.numbers, nodes)


def read_earlier(name: str, given: LabelsLike, nodes: Ids) -> Record:
    """Give all that is known of it. A node without a community has the label -1."""
    if isinstance(given, Record):
        return given
    saved = open_labels(name, given, nodes)
    if saved.metadata is None:
        return _as_written(saved.name, saved.given, nodes)
    from gpu_bipolar._results.loading import result_of

    return result_of(saved, Record)
