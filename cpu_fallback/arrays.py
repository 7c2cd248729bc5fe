"""Arrays by their element type. A device array counts as NumPy's for checking."""

from types import ModuleType
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

Bools: TypeAlias = NDArray[np.bool_]
Bytes: TypeAlias = NDArray[np.uint8]
Int32s: TypeAlias = NDArray[np.int32]
Int64s: TypeAlias = NDArray[np.int64]
Integers: TypeAlias = NDArray[np.signedinteger[Any]]  # of either width
Words: TypeAlias = NDArray[np.uint64]
Floats: TypeAlias = NDArray[np.float64]
Ids: TypeAlias = NDArray[np.int64 | np.object_]  # of nodes, or labels, as the user gave them
AnyArray: TypeAlias = NDArray[np.generic]

ArrayModule: TypeAlias = ModuleType  # numpy or cupy

Element = TypeVar("Element", bound=np.generic)
Item = TypeVar("Item")
Result = TypeVar("Result")
