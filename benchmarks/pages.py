"""Writes a figure into its page, between `<!-- figure: NAME -->` and `<!-- end -->`."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path

ROOT = Path(__file__).parents[1]
MARKER = re.compile(r"^<!-- figure: (\S+) -->$", re.MULTILINE)


class MarkerError(Exception):
    pass


def table(rows: Sequence[Mapping[str, str]]) -> str:
    """A row may lack columns, which stay blank."""
    titles = list(dict.fromkeys(title for row in rows for title in row))
    cells = [titles, *([row.get(title, "") for title in titles] for row in rows)]
    lines = [f"| {' | '.join(line)} |" for line in cells]
    return "\n".join([lines[0], "|---" * len(titles) + "|", *lines[1:]])


def around(page: Path, name: str) -> tuple[str, str]:
    """The page up to the inside of the block, and from there on."""
    text, marker = page.read_text("utf-8"), f"<!-- figure: {name} -->\n"
    before, _, rest = text.partition(marker)
    inside, end, after = rest.partition("<!-- end -->")
    # A block that lacks its end would swallow the prose up to the next one's.
    if text.count(marker) != 1 or not end or MARKER.search(inside):
        raise MarkerError(f"{page.name} needs one line {marker.strip()}, and then <!-- end -->.")
    return before + marker, end + after


def write(page: Path, name: str, content: str) -> None:
    before, after = around(page, name)
    page.write_text(f"{before}\n{content}\n\n{after}", "utf-8")
