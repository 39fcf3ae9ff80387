"""What a part of the report is made of.

A topic distils a bounded, plain record from the findings when the fit ends. Its section, plots and
diagnostics are made from the records alone, so a loaded result shows what the original did.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Generic, Literal, TypeVar

import numpy as np

from ppci_nb.core.answer import Answer
from ppci_nb.core.findings import Findings
from ppci_nb.display.intervals import Intervals

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Record = dict[str, Any]
"""Nested dicts and lists of numbers, text, None and numeric arrays. `warnings` lists `Message`s."""
Records = Mapping[str, Record]
Verdict = Literal["ok", "note", "warning"]
Source = TypeVar("Source", Answer, Findings)


@dataclass(frozen=True)
class Table:
    """Formatted cells. The first column is set flush left, and the others flush right."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]


@dataclass(frozen=True)
class Section:
    """All text is plain, and is escaped when shown."""

    title: str
    finding: str
    """A sentence or two that stand alone."""
    verdict: Verdict | None = None
    """With a verdict the section is a check, folded away. Without, it is part of the answer."""
    advice: str = ""
    explanation: Sequence[str] = ()
    tables: Sequence[Table] = ()
    plots: Sequence[str] = ()
    """Kinds of plot."""
    intervals: Intervals | None = None
    """A picture that is cheap enough for every report, in a terminal too."""


@dataclass(frozen=True)
class Topic(Generic[Source]):
    name: str
    distil: Callable[[Source], Record | None]
    """Runs in every fit, so it must be cheap. None leaves the topic out of that result."""
    section: Callable[[Records], Section | None] = lambda records: None
    plots: Mapping[str, Callable[[Records], Figure]] = field(default_factory=dict)
    diagnostics: Mapping[str, Callable[[Records], Any]] = field(default_factory=dict)
    """Entries of `result.diagnostics`, each computed when first read."""


def verdict(record: Record, noteworthy: bool = False) -> Verdict:
    return "warning" if record.get("warnings") else "note" if noteworthy else "ok"


def plain(value: Any) -> Any:
    """A copy as a file would give it back, which keeps no larger array alive."""
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, np.ndarray):
        return value.copy() if value.dtype.kind in "biuf" else plain(value.tolist())
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, Mapping) and all(isinstance(key, str) for key in value):
        return {key: plain(item) for key, item in value.items()}
    raise TypeError(f"A record cannot hold a {type(value).__name__}, nor keys other than text.")
