"""What the answers other than a `Result` have in common, such as a plan or a choice of rows."""

from __future__ import annotations

import json
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import pandas as pd

from ppci_nb.display.topic import Section
from ppci_nb.errors import InputError
from ppci_nb.ranges import brief, is_number
from ppci_nb.report import text

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class FollowUp(ABC):
    """Shows itself as one section in the report's style."""

    @abstractmethod
    def summary(self) -> pd.DataFrame: ...

    @abstractmethod
    def _figure(self) -> Figure: ...

    @abstractmethod
    def _fields(self) -> dict[str, Any]: ...

    @abstractmethod
    def _section(self) -> Section: ...

    def plot(self, *, width: float | None = None) -> Figure:
        """A Matplotlib figure. `width`, in inches, lays it out for a journal's column."""
        return at_width(self._figure, width)

    def to_dict(self) -> dict[str, Any]:
        """The answer as strict JSON values; a number that is not finite becomes None."""
        return json.loads(json.dumps(self._fields()), parse_constant=lambda name: None)

    def __repr__(self) -> str:
        return text.section_text(self._section())

    def _repr_html_(self) -> str:
        from ppci_nb.report.html import section_html

        return section_html(self._section(), lambda kind: self.plot())


def at_width(draw: Callable[[], Figure], width: float | None) -> Figure:
    if width is None:
        return draw()
    from ppci_nb.report.resizing import resized

    inches = checked_width(width)
    return resized(draw(), inches)


def checked_width(width: Any) -> float:
    return checked("width", width, "from 2.5 to 20 inches, such as 3.3", lambda w: 2.5 <= w <= 20)


def checked(name: str, value: Any, wanted: str, holds: Callable[[float], bool]) -> float:
    """`value` as a float, if it is a finite number of which `holds` is true."""
    if is_number(value) and holds(float(value)):
        return float(value)
    raise InputError(
        f"{name}= must be {wanted}, not {brief(value)}.", code="bad-option", option=name
    )


def checked_level(level: Any, default: float) -> float:
    if level is None:
        return default
    return checked("level", level, "between 0 and 1, such as 0.95", lambda share: 0 < share < 1)
