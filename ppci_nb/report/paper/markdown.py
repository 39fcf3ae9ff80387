"""Plain text and tables as Markdown that GitHub, Jupyter and pandoc read alike."""

import re

from ppci_nb.report.paper.exhibit import Exhibit, Row, one_line

# An underscore within a word is plain already, and so is a < before a space.
_SIGNS = re.compile(r"[\\`*|&#$~^{}>@]|<(?! )|(?<![^\W_])_|_(?![^\W_])")
# Only this makes a link of brackets. It takes an entity, since \[ and \( can open a formula.
_LINK = re.compile(r"\](?=[(\[:])|(?<=\])\]")


def escaped(text: str) -> str:
    return _LINK.sub("&#93;", _SIGNS.sub(r"\\\g<0>", one_line(text)))


def table(exhibit: Exhibit) -> str:
    rows = [_cells(exhibit.header)]
    for panel in exhibit.panels:
        if heading := escaped(panel.heading):
            rows.append([f"**{heading}**", *[""] * (len(exhibit.header) - 1)])
        rows += map(_cells, panel.rows)
    rows += map(_cells, exhibit.footer)
    first, *others = (max(3, *map(len, column)) for column in zip(*rows, strict=True))
    rows.insert(1, [":".ljust(first, "-"), *(":".rjust(width, "-") for width in others)])
    lines = [
        "| " + " | ".join([row[0].ljust(first), *map(str.rjust, row[1:], others)]) + " |"
        for row in rows
    ]
    caption = [f"Table: {escaped(exhibit.caption)}"] * bool(exhibit.caption)
    return "\n\n".join([*caption, "\n".join(lines), *map(escaped, exhibit.notes)]) + "\n"


def _cells(row: Row) -> list[str]:
    return list(map(escaped, row))
