"""A table for a paper, before it is written in any markup."""

from collections.abc import Sequence
from dataclasses import dataclass

Row = Sequence[str]


@dataclass(frozen=True)
class Panel:
    rows: Sequence[Row]
    """A row with no name continues the one above it."""
    heading: str = ""


@dataclass(frozen=True)
class Exhibit:
    """All text is plain. The first column names the rows, and the others hold figures."""

    caption: str
    header: Row
    panels: Sequence[Panel]
    note: str
    footnotes: Sequence[str]
    warnings: Sequence[str]
    footer: Sequence[Row] = ()

    @property
    def notes(self) -> list[str]:
        """The paragraphs under the table."""
        return [f"Note: {self.note}", *self.footnotes, *self.warnings]

    @property
    def rows(self) -> list[Row]:
        """Those under the header, with each panel's heading as a row of its own."""
        rows: list[Row] = []
        for panel in self.panels:
            rows += [[panel.heading, *[""] * (len(self.header) - 1)]] * bool(panel.heading)
            rows += panel.rows
        return [*rows, *self.footer]


def one_line(text: str) -> str:
    """Without line breaks or control codes, which would end a cell or a comment."""
    return " ".join("".join(c if c.isprintable() else " " for c in text).split())
