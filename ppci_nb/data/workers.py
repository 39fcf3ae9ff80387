"""Run the parts of a pass."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

from ppci_nb import progress


def fold(work: Any, parts: Iterable[Callable[[Any], Any]], size: int | None, portable: bool) -> Any:
    total = None
    with progress.stage(work.label, size) as advance:
        for part in parts:
            summary, rows = part(work)
            total = summary if total is None else work.merge(total, summary)
            advance(rows)
    return total
