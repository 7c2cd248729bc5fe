"""Fuzzy measures: monotone set functions μ with μ(∅) = 0 and μ(V) = 1.

Pass them to `gpu_bipolar.cluster` as sources, or to `shapley` and `associated_graph`.
"""

from gpu_bipolar.measures._base import BipolarMeasure, Measure
from gpu_bipolar.measures._distorted import DistortedAdditive, DistortedPairwise
from gpu_bipolar.measures._files import read
from gpu_bipolar.measures._general import CudaFunction, SetFunction, Table
from gpu_bipolar.measures._graded import FacilityLocation, Memberships
from gpu_bipolar.measures._groups import Coverage, Mobius
from gpu_bipolar.measures._masses import Additive, Pairwise
from gpu_bipolar.measures._sugeno import Sugeno

__all__ = [
    "Additive",
    "BipolarMeasure",
    "Coverage",
    "CudaFunction",
    "DistortedAdditive",
    "DistortedPairwise",
    "FacilityLocation",
    "Measure",
    "Memberships",
    "Mobius",
    "Pairwise",
    "SetFunction",
    "Sugeno",
    "Table",
    "read",
]
