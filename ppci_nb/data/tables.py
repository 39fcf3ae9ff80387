"""Whatever the user calls a table, as a pandas frame or as a source of chunks."""

from __future__ import annotations

import os
from typing import Any

import numpy as np
import pandas as pd

from ppci_nb.data.files import File
from ppci_nb.data.origin import Origin
from ppci_nb.data.sources import FrameSource, Source


def read_table(source: Any) -> pd.DataFrame:
    if isinstance(source, pd.DataFrame):
        return source
    if isinstance(source, str | os.PathLike):
        source = File(source)
    if isinstance(source, File):
        return source.read()
    if isinstance(source, np.ndarray):
        return pd.DataFrame(source)
    return source.to_pandas()


def open_source(source: Any) -> Source:
    frame = read_table(source)
    return FrameSource(frame, Origin.of(frame, "the unlabeled table"))
