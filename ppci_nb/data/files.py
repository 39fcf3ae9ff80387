"""A file, with the options that settle how it is read."""

from __future__ import annotations

import os
from dataclasses import KW_ONLY, dataclass

import pandas as pd


@dataclass(frozen=True)
class File:
    path: str | os.PathLike[str]
    _: KW_ONLY
    separator: str | None = None
    decimal: str | None = None
    thousands: str | None = None
    encoding: str | None = None
    sheet: str | int | None = None
    dates: str | None = None
    header: int | None = None

    def read(self) -> pd.DataFrame:
        if os.path.isdir(self.path) or str(self.path).endswith(".parquet"):
            return pd.read_parquet(self.path)
        return pd.read_csv(self.path, sep=self.separator or ",", decimal=self.decimal or ".")
