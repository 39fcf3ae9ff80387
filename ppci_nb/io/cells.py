"""Quick tests of what a raw column can hold."""

from contextlib import suppress
from typing import Any

import pyarrow as pa


def is_typed(dtype: Any) -> bool:
    """Whether it can hold only numbers or only times."""
    return dtype.kind in "biufmMc"


def cast_text(cells: pa.Array, kind: pa.DataType) -> pa.Array | None:
    """The cells as numbers, unless one is not."""
    with suppress(pa.ArrowInvalid):
        cells[:50].cast(kind)  # a long cast is slow to fail
        return cells.cast(kind)
    return None
