"""Names for the types of arrays. Docstrings give their shapes."""

from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Reals = NDArray[np.floating[Any]]
"""In either precision. Single is twice as fast, and enough for screening."""
Integers = NDArray[np.int64]
Mask = NDArray[np.bool_]
Index = NDArray[Any] | slice
T = TypeVar("T")
