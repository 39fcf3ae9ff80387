"""Fingerprints of cells, by which labels tell the rows that they belong to from any others."""

import json
from hashlib import blake2b
from typing import Any

import numpy as np
import pandas as pd

from ppci_nb.io.spelling import loosely, tidy


def digests(rows: pd.DataFrame) -> dict[str, str]:
    """For each column."""
    return {str(name): digest(spellings(column)) for name, column in rows.items()}


def digest(value: Any) -> str:
    return blake2b(json.dumps(value).encode(), digest_size=8).hexdigest()


def spellings(column: pd.Series) -> list[str]:
    """The same however a file has typed the values."""
    if column.dtype == np.float32:  # A text file has their shortest decimals.
        column = column.astype(str).where(column.notna())
    return list(map(_spelling, column))


def _spelling(value: Any) -> str:
    key = loosely(None if np.ndim(value) == 0 and pd.isna(value) else tidy(value))
    return key if isinstance(key, str) else f"{key:.9g}" if key % 1 else str(key)
