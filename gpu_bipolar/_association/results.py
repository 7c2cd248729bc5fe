"""What `shapley` and `associated_graph` return."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from cpu_fallback.contracts.arrays import Ids
from gpu_bipolar._common.public_names import PublicType
from gpu_bipolar.measures._base import Measure


@dataclass(frozen=True, eq=False)
class ShapleyValues(metaclass=PublicType):
    """The result of `shapley`.

    Attributes
    ----------
    values, stderr, nodes : numpy.ndarray
        By player. Exact values have a standard error of zero.
    method : {"closed form", "enumeration", "counting", "sample"}
    samples : int
        The permutations drawn.
    backend : str
    """

    values: NDArray[np.float64]
    stderr: NDArray[np.float64]
    nodes: Ids
    method: str
    samples: int
    backend: str


@dataclass(frozen=True, eq=False)
class AssociatedGraph(metaclass=PublicType):
    """The result of `associated_graph`. As a source of `cluster`, it is divided by its maximum.

    Attributes
    ----------
    matrix, stderr : scipy.sparse.csr_array
        F, unscaled, and its standard errors.
    nodes, method, samples, backend
        As for `ShapleyValues`.
    """

    matrix: sparse.csr_array
    stderr: sparse.csr_array
    nodes: Ids
    method: str
    samples: int
    backend: str
    _measure: Measure
