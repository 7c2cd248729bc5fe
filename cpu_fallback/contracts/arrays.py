"""Arrays by their element type. A device array counts as NumPy's for checking."""

from collections.abc import Callable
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

DeviceArray: TypeAlias = Any  # where CuPy's own methods are needed
ArrayModule: TypeAlias = ModuleType  # numpy or cupy

Element = TypeVar("Element", bound=np.generic)
Item = TypeVar("Item")
Result = TypeVar("Result")
Arrays = TypeVar("Arrays", bound=tuple[object, ...])


def each_array(convert: Callable[..., object], arrays: Arrays) -> Arrays:
    """Convert every field of a named tuple of arrays, as to or from a device."""
    return type(arrays)(*map(convert, arrays))  # type: ignore[arg-type]


def on_device(array: AnyArray) -> bool:
    """Return whether an array is on a GPU."""
    return not isinstance(array, np.ndarray)


def to_host(array: "NDArray[Element] | DeviceArray") -> NDArray[Element]:
    """Return an array on the host, whichever GPU holds it."""
    if isinstance(array, np.ndarray):
        return array
    with array.device:
        return array.get()
