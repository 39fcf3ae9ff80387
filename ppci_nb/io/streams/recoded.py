"""A streamed table whose values are recoded as they are read."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import pandas as pd

from ppci_nb.arrays import T
from ppci_nb.io.streams.passes import Pass, Tally
from ppci_nb.io.streams.sources import Source


class RecodedSource(Source):
    """`given` is the table as the user passed it. `recode` may be sent to workers."""

    def __init__(
        self, source: Source, given: Any, recode: Callable[[pd.DataFrame], pd.DataFrame]
    ) -> None:
        self._source, self.given, self.recode = source, given, recode
        self.header, self.notes, self.date_orders = source.header, source.notes, source.date_orders

    def count(self, columns: Sequence[Hashable]) -> int | None:
        return self._source.count(columns)

    def is_typed(self, name: Hashable) -> bool:
        return self._source.is_typed(name)

    def preview(self, columns: Sequence[Hashable]) -> pd.DataFrame:
        return self.recode(self._source.preview(columns))

    def run(self, work: Pass[T]) -> Tally[T]:
        return self._source.run(work.after(self.recode))
